//! POSIX access control lists, in the form that Linux gives their xattrs, and how they and a
//! file's mode follow each other.

use bytes::{BufMut, Bytes};

use crate::backend::{Error, Result};

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: u32 = 2;
const OWNER: u16 = 0x01;
const NAMED_USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const NAMED_GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

#[derive(Clone, Copy)]
struct Clause {
    tag: u16,
    rights: u16,
    id: u32,
}

pub struct Acl(Vec<Clause>);

impl Acl {
    /// `None` for a list without entries, which asks for the ACL's removal.
    pub fn parse(value: &[u8]) -> Result<Option<Self>> {
        let malformed = || Error::invalid("the ACL is malformed");
        let clauses = match value
            .strip_prefix(&VERSION.to_le_bytes())
            .map(<[u8]>::as_chunks::<8>)
        {
            None if value.is_empty() => return Ok(None),
            Some(([], [])) => return Ok(None),
            Some((clauses, [])) => clauses,
            _ => return Err(malformed()),
        };
        let clauses = clauses.iter().map(|&[t0, t1, r0, r1, id @ ..]| Clause {
            tag: u16::from_le_bytes([t0, t1]),
            rights: u16::from_le_bytes([r0, r1]),
            id: u32::from_le_bytes(id),
        });
        let acl = Self(clauses.collect());
        acl.is_valid().then_some(Some(acl)).ok_or_else(malformed)
    }

    pub fn stored(value: &[u8]) -> Result<Self> {
        let acl = Self::parse(value).ok().flatten();
        acl.ok_or_else(|| Error::damaged("a stored ACL is malformed"))
    }

    fn is_valid(&self) -> bool {
        let named = self.count(NAMED_USER) + self.count(NAMED_GROUP);
        let masks = self.count(MASK);
        self.0.is_sorted_by_key(|clause| clause.tag)
            && self.0.iter().all(|clause| clause.rights <= 7)
            && [OWNER, OWNING_GROUP, OTHERS].map(|tag| self.count(tag)) == [1; 3]
            && (masks == 1 || masks + named == 0)
            && self.0.len() == 3 + masks + named
    }

    fn count(&self, tag: u16) -> usize {
        self.0.iter().filter(|clause| clause.tag == tag).count()
    }

    /// The indexes of the three clauses that the mode shows, each with its shift in the mode.
    fn shown_in_mode(&self) -> [(usize, u32); 3] {
        // In a valid list the last but one is the mask, or the owning group if there is no mask.
        [(0, 6), (self.0.len() - 2, 3), (self.0.len() - 1, 0)]
    }

    /// `mode`, with the rights that this list gives.
    pub fn applied_to(&self, mode: u32) -> u32 {
        let rights = self
            .shown_in_mode()
            .map(|(index, shift)| u32::from(self.0[index].rights) << shift);
        mode & !0o777 | rights.iter().sum::<u32>()
    }

    pub fn follow(&mut self, mode: u32) {
        for (index, shift) in self.shown_in_mode() {
            self.0[index].rights = (mode >> shift & 7) as u16;
        }
    }

    /// Turns a directory's default list into that of a file made with `mode`.
    pub fn restrict_to(&mut self, mode: u32) {
        self.follow(self.applied_to(0) & mode);
    }

    /// The xattr's value, or `None` if the mode alone says as much.
    pub fn beyond_mode(&self) -> Option<Bytes> {
        (self.0.len() > 3).then(|| {
            let mut value = VERSION.to_le_bytes().to_vec();
            for clause in &self.0 {
                value.put_u16_le(clause.tag);
                value.put_u16_le(clause.rights);
                value.put_u32_le(clause.id);
            }
            value.into()
        })
    }
}
