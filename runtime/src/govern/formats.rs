//! Pins the stored bytes of cost dimensions and billing periods.

use crate::store::pins::{pin_numbers, pin_variants};
use crate::{BillingPeriod, Dimension};

#[test]
fn dimensions_keep_their_numbers() {
    pin_numbers!(Dimension {
        Class => 0,
        Handler => 1,
        Model => 2,
        Tool => 3,
        Principal => 4,
    });
}

#[test]
fn billing_periods_keep_their_tags() {
    pin_variants!(json, BillingPeriod {
        Month => r#""month""#,
        Week => r#""week""#,
        Day => r#""day""#,
    });
}
