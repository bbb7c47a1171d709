//! Finding the pages that a transaction has freed.
//!
//! SQLite leaves a free page's content in the file, but never reads it again. Deleting its row gives
//! the space back, and leaves no deleted data behind.
//!
//! The header names the first *trunk* of the free list. A trunk has the number of the next trunk, a
//! count, and that many numbers of free pages. New trunks and new free pages are added at the front.

use std::collections::BTreeSet;

use super::page::{self, Page};

const FIRST_TRUNK_OFFSET: usize = 32;
const MAX_LEAVES: usize = page::SIZE / 4 - 2;

/// The number of the first trunk, or 0 if no page is free.
pub fn first_trunk(first_page: &Page) -> u32 {
    page::number_at(first_page, FIRST_TRUNK_OFFSET)
}

pub fn next_trunk(trunk: &Page) -> u32 {
    page::number_at(trunk, 0)
}

fn leaf_count(trunk: &Page) -> usize {
    (page::number_at(trunk, 4) as usize).min(MAX_LEAVES)
}

/// Wipes what is left of a trunk's earlier content.
pub fn wipe_unused(trunk: &mut Page) {
    let used = 8 + 4 * leaf_count(trunk);
    trunk[used..].fill(0);
}

/// The free pages that a trunk lists.
pub fn leaves(trunk: &Page) -> BTreeSet<u32> {
    (0..leaf_count(trunk))
        .map(|position| page::number_at(trunk, 8 + 4 * position))
        .collect()
}
