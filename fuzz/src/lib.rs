// SPDX-License-Identifier: MPL-2.0

//! What each fuzz target does with its input. A raw stream is a useful seed for all of them.

use hevcthin_core::host::{BlockDetails, Consumers, FillNeed, HostThinner, LoadReport, Time};
use hevcthin_core::*;

/// Takes choices from the end of the input, so that its start stays a stream.
struct Dice<'a>(&'a [u8]);

impl Dice<'_> {
    fn roll(&mut self, sides: usize) -> usize {
        usize::from(self.0.split_off_last().copied().unwrap_or(0)) % sides
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.roll(choices.len())]
    }

    /// Often zero, and often huge.
    fn number(&mut self) -> u64 {
        self.pick(&[0, 0, 1, 3, 25, u64::MAX]) << self.roll(64)
    }

    fn rate(&mut self) -> Option<FrameRate> {
        FrameRate::new(self.number() as u32, (self.number() as u32).max(1))
    }

    fn config(&mut self) -> Config {
        let mut config = Config::default();
        config.lookahead = self.pick(&[0, 0, 1, 9]);
        config.backlog = self.pick(&[0, 0, 3, 100]);
        config.output_tolerance = self.number();
        config.inspect =
            self.pick(&[Inspect::SliceHeaders, Inspect::AllHeaders, Inspect::NalHeaders]);
        config.delimiter_poc =
            self.pick(&[DelimiterPoc::Keep, DelimiterPoc::Insert, DelimiterPoc::Strip]);
        config.timing_info = self.pick(&[
            TimingInfo::Auto,
            TimingInfo::Keep,
            TimingInfo::Strip,
            TimingInfo::Rewrite,
        ]);
        config.hrd_model = self.pick(&[HrdModel::H265, HrdModel::H265Of2013, HrdModel::N0094]);
        config.fallback_framerate = self.rate().unwrap_or(config.fallback_framerate);
        (config.hrd_bitrate, config.hrd_cpb_size) = (self.number(), self.number());
        config.hrd_initial_delay = self.number();
        config.max_layer_id = self.pick(&[63, 63, 0, 1]);
        config.tile_set = self.pick(&[None, None, None, Some(0), Some(1), Some(4)]);
        config.fill = self.pick(&[Fill::Auto, Fill::None, Fill::Repeat]);
        config.output_framerate = self.rate();
        config.output_pictures = self.pick(&["", "", "3,7-9", "5-"]).parse().unwrap();
        config.packaging = self.pick(&[
            Packaging::AsInput,
            Packaging::AsInput,
            Packaging::SetsAtKeyframes,
            Packaging::ByteStream,
            Packaging::Transport,
        ]);
        let cut =
            Trim::new(self.number().cast_signed()..self.number().cast_signed(), self.roll(2) == 1);
        config.trim = Some(cut).filter(|_| self.roll(4) == 3);
        config
    }

    fn controls(&mut self) -> Controls {
        let mut controls = Controls::default();
        controls.max_temporal_id = self.pick(&[6, 0, 1, 2, 255]);
        controls.keep =
            self.pick(&[Keep::All, Keep::All, Keep::Referenced, Keep::Keyframes, Keep::None]);
        controls.drop_aus = self.roll(64).to_string().parse().unwrap();
        (controls.max_bitrate, controls.max_framerate) = (self.number() as u32, self.rate());
        controls.rate_window = self.number();
        controls.output_framerate = self.rate();
        [controls.drop_undecodable, controls.protect_base_layer, controls.post_hrd] =
            [(); 3].map(|()| self.roll(2) == 1);
        controls
    }

    fn consumers(&mut self) -> Consumers {
        let [decoder, sender, recorder, has_parser, has_parser_before_mp4, splits, interleaves] =
            [(); 7].map(|()| self.roll(2) == 1);
        Consumers {
            decoder,
            sender,
            recorder,
            has_parser,
            has_parser_before_mp4,
            splits,
            interleaves,
        }
    }

    fn load(&mut self) -> LoadReport {
        let lateness = self.time().unwrap_or_default();
        LoadReport { pts: self.time(), lateness, proportion: self.number() as f64 }
    }

    fn time(&mut self) -> Option<Time> {
        (self.roll(2) == 1).then(|| Time::from_nanos(self.number().cast_signed()))
    }

    fn details(&mut self) -> BlockDetails {
        BlockDetails {
            pts: self.time(),
            dts: self.time(),
            duration: self.time().map(Time::abs),
            discont: self.roll(8) == 7,
            corrupted: self.roll(8) == 7,
            trimmed: self.roll(8) == 7,
            ends_access_unit: self.roll(8) == 7,
            ..BlockDetails::default()
        }
    }
}

fn collect(thinner: &mut Thinner<&[u8]>, units: &mut Vec<Vec<u8>>) -> Result<(), Error> {
    while let Some(output) = thinner.poll()? {
        if let Output::Unit(unit) = output {
            units.push(unit.pieces().map(|piece| piece.bytes()).collect::<Vec<_>>().concat());
        }
    }
    Ok(())
}

fn run<'a>(
    mut thinner: Thinner<&'a [u8]>,
    blocks: impl IntoIterator<Item = &'a [u8]>,
) -> Result<Vec<Vec<u8>>, Error> {
    let mut units = Vec::new();
    for block in blocks {
        thinner.push(block, BlockInfo::default());
        collect(&mut thinner, &mut units)?;
    }
    thinner.finish();
    collect(&mut thinner, &mut units).map(|()| units)
}

/// The block size changes nothing, and no byte is lost.
pub fn framing(data: &[u8]) {
    let mut config = Config::default();
    config.inspect = Inspect::NalHeaders;
    let [whole, cut] = [data.len(), Dice(data).roll(9)]
        .map(|size| run(Thinner::new(&config), data.chunks(size.max(1))));
    if let (Ok(whole), Ok(cut)) = (whole, cut) {
        assert_eq!(whole, cut);
        assert_eq!(whole.concat(), data);
    }
}

/// Headers are read and checked, then written anew, and what is written is read again.
pub fn headers(data: &[u8]) {
    let mut config = Config::default();
    config.inspect = Dice(data).pick(&[Inspect::AllHeaders, Inspect::SliceHeaders]);
    if let Ok(units) = run(Thinner::new(&config), [data]) {
        assert_eq!(units.concat(), data);
    }
    config.timing_info = TimingInfo::Rewrite;
    if let Ok(units) = run(Thinner::new(&config), [data]) {
        let _ = run(Thinner::new(&Config::default()), units.iter().map(Vec::as_slice));
    }
}

/// Slice headers are read, edited and written. A second reading finds the same pictures.
pub fn slices(data: &[u8]) {
    let thin = |config: &Config, controls: Controls, blocks: &[&[u8]]| {
        let (mut thinner, mut units, mut info) =
            (Thinner::new(config), Vec::new(), BlockInfo::default());
        info.ends_access_unit = blocks.len() > 1;
        thinner.set_controls(controls);
        blocks.iter().for_each(|&block| thinner.push(block, info));
        thinner.finish();
        collect(&mut thinner, &mut units).ok()?;
        Some((units, thinner.summary()))
    };
    let (mut dice, mut config) = (Dice(data), Config::default());
    config.checks = vec![Check::OutputOrder];
    config.inspect = dice.pick(&[Inspect::SliceHeaders, Inspect::AllHeaders]);
    let passes = |summary: &Summary| summary.verdict(Check::OutputOrder) == Verdict::Pass;
    let is_intact =
        thin(&config, Controls::default(), &[data]).is_some_and(|(_, summary)| passes(&summary));
    let mut controls = dice.controls();
    let mut filling = config.clone();
    filling.fill = dice.pick(&[Fill::None, Fill::Repeat]);
    let first = dice.roll(32);
    controls.drop_aus = format!("{first}-{}", first + dice.roll(64)).parse().unwrap();
    let Some((units, written)) = thin(&filling, controls, &[data]) else { return };
    let blocks: Vec<&[u8]> = units.iter().map(Vec::as_slice).collect();
    if let Some((_, read)) = thin(&config, Controls::default(), &blocks)
        && is_intact
        && passes(&written)
    {
        assert_eq!(read.aus_in, written.aus_out);
    }
}

/// Start codes in the input only separate the NAL units of the record from those of the samples.
pub fn codec_data(data: &[u8]) {
    let mut dice = Dice(data);
    let (config, controls, length_size) = (dice.config(), dice.controls(), 1 + dice.roll(4));
    let (mut record, mut samples) =
        ([&[1; 21][..], &[length_size as u8 - 1, 0]].concat(), Vec::new());
    let mut rest = dice.0;
    while !rest.is_empty() {
        let nal = rest
            .split_off(..rest.windows(3).position(|code| code == [0, 0, 1]).unwrap_or(rest.len()))
            .unwrap();
        rest = rest.get(3..).unwrap_or_default();
        if nal.first().is_some_and(|byte| (64..70).contains(byte)) && record[22] < 4 {
            record[22] += 1;
            record.extend(
                [&[nal[0] >> 1, 0, 1], &(nal.len() as u16).to_be_bytes()[..], nal].concat(),
            );
        } else {
            samples
                .push([&nal.len().to_be_bytes()[size_of::<usize>() - length_size..], nal].concat());
        }
    }
    for record in [record, data.to_vec()] {
        let (mut thinner, mut format) = (Thinner::new(&config), Format::default());
        (format.length_prefixed, format.codec_data) = (true, Some(record));
        thinner.set_controls(controls.clone());
        if let Ok(written) = thinner.set_format(&format) {
            format.codec_data = written;
            Thinner::<&[u8]>::new(&config).set_format(&format).unwrap();
            let outcome = run(thinner, samples.iter().map(Vec::as_slice).chain([data]));
            assert!(matches!(outcome, Ok(_) | Err(Error::TileSet(_))));
        }
    }
}

/// Any properties, timestamps and flags, with changes and flushes on the way.
pub fn core(data: &[u8]) {
    let mut dice = Dice(data);
    let config = dice.config();
    let (mut thinner, mut format) = (Thinner::new(&config), Format::default());
    format.frame_rate = dice.rate();
    // What the commands ask for.
    if dice.roll(4) == 3 {
        thinner.fix_controls(dice.roll(2) == 1);
        thinner.set_fill_need(dice.pick(&[FillNeed::IfReordered, FillNeed::AlwaysUnseen]));
        thinner.prefer_idr_pictures();
        thinner.expect_lagging_reader();
    }
    thinner.set_format(&format).unwrap();
    let has_info = dice.roll(2) == 1;
    // Its properties need not suit the first one's.
    let mut follower = Thinner::new(&dice.config());
    follower.set_controls(dice.controls());
    let mut lead = |thinner: &mut Thinner<_>| {
        while let Ok(Some(output)) = thinner.poll() {
            if let Output::Unit(unit) = output {
                unit.pieces().for_each(|piece| _ = std::hint::black_box(piece.bytes()));
                follower.follow(&unit);
                let _ = collect(&mut follower, &mut Vec::new());
            }
        }
    };
    for block in data.chunks(32 + 4 * dice.roll(256)) {
        match dice.roll(16) {
            0..3 => thinner.set_controls(dice.controls()),
            3 => thinner.mark(),
            4 if has_info => thinner.drain(),
            5 if has_info => thinner.reset(),
            6 => thinner.snapshot(),
            7 | 8 => thinner.set_consumers(dice.consumers()),
            9 => thinner.report_load(dice.load()),
            _ => {}
        }
        thinner
            .push_detailed(block, if has_info { dice.details() } else { BlockDetails::default() });
        lead(&mut thinner);
    }
    thinner.finish();
    lead(&mut thinner);
    // A GOP may be output again from a backlog, or under another SPS for the chosen pictures.
    let may_replay = thinner.plan().backlog > 0 || thinner.plan().chooser().is_some();
    assert!(may_replay || thinner.summary().aus_out <= thinner.summary().aus_in);
}
