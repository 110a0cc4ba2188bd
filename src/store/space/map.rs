//! The space tree: which blocks the last checkpoint uses.
//!
//! Its own nodes are not in it, since recording them would change it again. Its branches name them.

use std::collections::BTreeMap;

use rangemap::RangeSet;

use crate::qos::Tag;
use crate::store::error::{Error, Result};
use crate::store::layout::address::{Address, overlap};
use crate::store::layout::group::{self, GROUPS_PER_PAGE, Group, MAPS, SUMMARIES, Summary};
use crate::store::layout::node::NodePointer;
use crate::store::tree::Tree;
use crate::store::tree::rebuild::Edits;
use crate::store::tree::search::Search;

/// One version of the space tree.
#[derive(Clone, Copy)]
pub struct SpaceMap<'a> {
    pub tree: &'a Tree,
    pub root: Option<NodePointer>,
    pub tag: Tag,
}

impl SpaceMap<'_> {
    pub async fn used_in(self, group: Group) -> Result<RangeSet<Address>> {
        group.decode(&self.item(&group.key()).await?)
    }

    /// The summaries of the groups that have used blocks.
    pub async fn summaries(self) -> Result<BTreeMap<Group, Summary>> {
        let mut summaries = BTreeMap::new();
        let (search, keys) = (
            Search::new(self.tree, self.tag),
            vec![SUMMARIES]..vec![MAPS],
        );
        for (key, value) in search.scan(self.root, &keys, usize::MAX).await? {
            let page = group::number(&key).and_then(|page| page.checked_mul(GROUPS_PER_PAGE));
            let first =
                page.ok_or_else(|| Error::damaged("the space tree has an impossible key"))?;
            let groups = (first..=u64::MAX)
                .map(Group)
                .zip(group::decode_page(&value)?);
            summaries.extend(groups.filter(|(_, summary)| summary.used_blocks > 0));
        }
        Ok(summaries)
    }

    pub async fn own_blocks(self) -> Result<RangeSet<Address>> {
        let mut spans = Vec::new();
        Search::new(self.tree, self.tag)
            .visit_nodes(self.root, |child| spans.extend(child.pointer.spans()))
            .await?;
        Ok(spans.into_iter().filter(|span| !span.is_empty()).collect())
    }

    /// The edits that add `used` and then take away `freed`, and the new summaries of their groups.
    pub async fn edits(
        self,
        used: &RangeSet<Address>,
        freed: &RangeSet<Address>,
    ) -> Result<(Edits, BTreeMap<Group, Summary>)> {
        let groups = used.iter().chain(freed.iter()).flat_map(Group::covering);
        let mut summaries: BTreeMap<_, _> = groups.map(|group| (group, Summary::UNUSED)).collect();
        let mut pages = BTreeMap::new();
        let mut items = Vec::new();
        for (group, summary) in &mut summaries {
            let span = group.span();
            let mut blocks = self.used_in(*group).await?;
            used.overlapping(&span)
                .for_each(|run| blocks.insert(overlap(run, &span)));
            freed
                .overlapping(&span)
                .for_each(|run| blocks.remove(run.clone()));
            *summary = Summary::of(*group, &blocks);
            items.push((group.key(), group.encode(&blocks)));

            let page = group.0 / GROUPS_PER_PAGE;
            let mut entries = match pages.remove(&page) {
                Some(entries) => entries,
                None => group::decode_page(&self.item(&group::page_key(page)).await?)?,
            };
            entries[(group.0 % GROUPS_PER_PAGE) as usize] = *summary;
            pages.insert(page, entries);
        }
        items.extend(
            pages
                .iter()
                .map(|(page, entries)| (group::page_key(*page), group::encode_page(entries))),
        );
        let edits = items
            .into_iter()
            .map(|(key, value)| (key.into(), (!value.is_empty()).then(|| value.into())));
        Ok((edits.collect(), summaries))
    }

    async fn item(self, key: &[u8]) -> Result<bytes::Bytes> {
        let search = Search::new(self.tree, self.tag);
        Ok(search.get(self.root, key).await?.unwrap_or_default())
    }
}
