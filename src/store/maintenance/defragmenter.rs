//! Writes scattered regions of files anew without being asked, one at a time, in the class
//! `maintenance`. [`Scatter`] says which, and when.

use std::ops::Range;
use std::sync::Arc;

use crate::config::ClassId;
use crate::store::data::{DataPath, Rewriter, Scatter, TOLERATED_SEEKS, seeks_among};
use crate::store::env::Env;
use crate::store::extents::Extents;
use crate::store::layout::extent::Extent;
use crate::store::objects::Objects;
use crate::store::services::Services;
use crate::store::space::Space;
use crate::store::{Error, ObjectId, Result};
use crate::throttle::Pass;

const CLASS: ClassId = ClassId::MAINTENANCE;
/// With fewer, the copies would make programs' overwrites wait for checkpoints.
const FREE_BLOCKS_PER_COPIED_BLOCK: u64 = 8;

pub struct Defragmenter {
    env: Arc<Env>,
    space: Arc<Space>,
    objects: Arc<Objects>,
    extents: Arc<Extents>,
    scatter: Arc<Scatter>,
    rewriter: Arc<Rewriter>,
}

impl Defragmenter {
    pub fn new(services: &Services, data: &DataPath) -> Arc<Self> {
        Arc::new(Self {
            env: services.core.env.clone(),
            space: services.core.space.clone(),
            objects: services.objects.clone(),
            extents: services.extents.clone(),
            scatter: data.scatter.clone(),
            rewriter: data.rewriter.clone(),
        })
    }

    /// Runs until the volume takes no more changes.
    pub async fn run(&self) -> Result<()> {
        loop {
            let (id, region) = self.scatter.next_due().await?;
            match self.defragment(id, region).await {
                Ok(()) | Err(Error::NoSuchObject(_) | Error::NoSpace | Error::ReadOnly(_)) => {}
                Err(error) => log::warn!("a part of inode {} stays scattered: {error}", id.0),
            }
        }
    }

    async fn defragment(&self, id: ObjectId, region: Range<u64>) -> Result<()> {
        // The fast tier has no seeks to save, and a copy might not get its place there.
        let preferences = self.env.pool.preferences();
        let is_picked = |extent: &Extent| {
            !(preferences.has_both_tiers() && extent.is_on(preferences.fast_devices))
        };
        let extents = self.extents.within(CLASS, id, &region, usize::MAX).await?;
        let stored = extents
            .iter()
            .filter(|it| it.data.is_some() && is_picked(it));
        let extents: Vec<_> = stored.filter_map(|it| it.clipped(&region)).collect();
        let blocks: u64 = extents.iter().map(Extent::len).sum();
        // Without a long free run, the copy would be as scattered as the original.
        let has_room = self.space.blocks().free >= FREE_BLOCKS_PER_COPIED_BLOCK * blocks
            && self.space.may_have_run(blocks);
        if !has_room || seeks_among(&extents) <= TOLERATED_SEEKS {
            return Ok(());
        }
        let object = self.objects.load(CLASS, id).await?;
        (self
            .rewriter
            .rewrite_if(&Pass::of(CLASS), &object, region, is_picked))
        .await
    }
}
