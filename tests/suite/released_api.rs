// SPDX-License-Identifier: MPL-2.0

//! Applications that were written against 0.1.0 still find everything where it was.

use std::any::TypeId;

#[test]
fn every_released_item_is_at_its_old_path() {
    macro_rules! assert_is_the_cores {
        ($($name:ident $(<$($argument:tt),*>)?),*) => {$(
            assert_eq!(
                TypeId::of::<gsthevcthin::$name $(<$($argument),*>)?>(),
                TypeId::of::<hevcthin_core::$name $(<$($argument),*>)?>(),
                stringify!($name),
            );
        )*};
    }
    type Block = Vec<u8>;
    assert_is_the_cores! {
        AuSet, AuSetError, BlockInfo, Check, Config, Controls, DelimiterPoc, Description, Error,
        Fill, Format, FrameRate, HrdModel, HrdState, Inspect, Keep, Level, Output<'static, Block>,
        Piece<'static, Block>, Point, Reason, Report, Rule, Structure, Summary, Switch,
        Thinner<Block>, TileSetUsage, TimingInfo, Unit<'static, Block>, Verdict, Violation, Warning
    }
    assert_eq!(gsthevcthin::demuxer_for(b"\0\0\0\x18ftypisom\0\0\0\0"), Some("qtdemux"));
    let _: fn() -> Result<(), glib::BoolError> = gsthevcthin::plugin_register_static;
}
