// SPDX-License-Identifier: MPL-2.0

//! A thinner that follows another gives what it would give alone.

use crate::removal::{any_controls, any_timing_info};
use crate::support::core::{Feed, Thinned, controls};
use crate::support::seeded;
use crate::support::streams::intact;
use gsthevcthin::*;
use proptest::prelude::*;

fn following(feed: &Feed, own: Controls) -> Thinned {
    let (mut leader, mut follower) = (Thinner::new(&Config::default()), Thinner::new(&feed.config));
    leader.set_controls(controls(|c| c.keep = Keep::Keyframes));
    follower.set_controls(own);
    feed.blocks.iter().for_each(|&(block, info)| leader.push(block, info));
    leader.finish();
    let mut thinned = Thinned::default();
    while let Some(output) = leader.poll().unwrap() {
        if let Output::Unit(unit) = output {
            follower.follow(&unit);
            thinned.collect(&mut follower).unwrap();
        }
    }
    follower.finish();
    thinned.collect(&mut follower).unwrap();
    Thinned { summary: follower.summary(), ..thinned }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn a_follower_gives_what_it_would_alone(
        stream in prop::sample::select(intact()),
        own in any_controls(),
        lookahead in prop_oneof![Just(0), 1..20_u32],
        timing_info in any_timing_info(),
        fill in prop::sample::select(&[Fill::None, Fill::Repeat][..]),
        shown in prop_oneof![3 => Just(0), 1 => 1..20_u32],
    ) {
        let feed = Feed::raw(&stream.bytes, 1000).from(0, own.clone()).config(|c| {
            (c.timing_info, c.fill, c.output_framerate) = (timing_info, fill, FrameRate::new(shown, 1));
            // A follower knows the times of the last pictures in sight sooner, which shows only
            // if the lookahead ends inside the GOP.
            c.lookahead = if shown == 0 || lookahead == 0 { lookahead } else { 300 };
        });
        let (alone, follower) = (feed.run(), following(&feed, own));
        prop_assert!(follower.bytes == alone.bytes);
        prop_assert_eq!(follower.kept(), alone.kept());
        prop_assert_eq!(follower.summary, alone.summary);
    }
}
