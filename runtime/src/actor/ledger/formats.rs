//! Pins the stored bytes of a projection's progress.

use super::projection::Phase;
use crate::ProjectionStatus;
use crate::store::pins::{ERROR, from_postcard, pin_variants};

#[test]
fn phases_of_a_projection_keep_their_bytes() {
    pin_variants!(postcard, Phase {
        Live => b"\x00",
        Clearing => b"\x01",
        Folding => b"\x02",
        Failed(from_postcard(ERROR)) => b"\x03" + ERROR,
    });
}

#[test]
fn statuses_of_a_projection_keep_their_tags() {
    pin_variants!(json, ProjectionStatus {
        Ready => r#""ready""#,
        NeedsRebuild => r#""needs_rebuild""#,
        Rebuilding => r#""rebuilding""#,
        Failed => r#""failed""#,
    });
}
