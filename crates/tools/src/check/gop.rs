// SPDX-License-Identifier: MPL-2.0

//! Draws which pictures predict from which: for the first GOP, and round the first violation.
//!
//! Pictures stand in output order. An arrow leads from each to the pictures that it needs, so those
//! that no arrow points at can go, and a picture takes with it all that lead to it.

use super::picture::Picture;
use super::plots::{Plot, SUB_LAYERS, VIOLATION, css};
use crate::figures::with_prefix;
use plotters::style::RGBColor;
use std::collections::VecDeque;
use std::fmt::Write;

/// The pictures in one drawing, at most.
const SHOWN: usize = 41;
/// So many later ones are looked at to see whether any needs those.
const AHEAD: usize = 16;
/// A violation of the CPB is known up to so many access units late.
const RECENT: usize = 4096 + SHOWN + AHEAD;
/// In pixels.
const LEFT: f64 = 84.0;
const WIDTH: f64 = 1000.0;
const ROW: f64 = 54.0;
const RADIUS: f64 = 9.0;
const BARS: f64 = 60.0;

#[derive(Default)]
pub struct Gops {
    /// From the first keyframe on.
    opening: Vec<Picture>,
    recent: VecDeque<Picture>,
    first_violation: Option<u64>,
    /// The pictures round it, once they have all come.
    surroundings: Option<Vec<Picture>>,
}

struct Node<'a> {
    picture: &'a Picture,
    /// The places in decoding order of its references. Those outside the drawing are left out.
    references: Vec<usize>,
    is_needed: bool,
    level: usize,
}

/// The first `count` of `pictures`. A B picture stands one level above the two that it lies between.
fn nodes(pictures: &[Picture], count: usize, by_sub_layer: bool) -> Vec<Node<'_>> {
    let mut nodes: Vec<Node> = Vec::new();
    for (at, picture) in pictures.iter().enumerate() {
        let find = |&poc: &i64| pictures[..at].iter().rposition(|earlier| earlier.poc == Some(poc));
        let references = Vec::from_iter(picture.references.iter().filter_map(find));
        references.iter().for_each(|&reference| nodes[reference].is_needed = true);
        let (past, future) = picture
            .references
            .split_at(picture.references.partition_point(|&poc| Some(poc) < picture.poc));
        let between = past
            .last()
            .into_iter()
            .chain(future.first())
            .filter_map(find)
            .map(|near| nodes[near].level);
        let in_pyramid = if future.is_empty() { 0 } else { 1 + between.max().unwrap_or(0) };
        let level = if by_sub_layer {
            picture.temporal_id.into()
        } else {
            in_pyramid.min(SUB_LAYERS.len() - 1)
        };
        nodes.push(Node { picture, references, is_needed: false, level });
    }
    nodes.truncate(count);
    nodes
}

/// Says what the drawing means for thinning.
fn moral(nodes: &[Node]) -> String {
    let bytes = |only_free: bool| {
        nodes
            .iter()
            .filter(|node| !only_free || !node.is_needed)
            .map(|node| node.picture.bytes)
            .sum::<usize>()
    };
    let (free, share) = (
        nodes.iter().filter(|node| !node.is_needed).count(),
        100 * bytes(true) / bytes(false).max(1),
    );
    match free {
        _ if nodes.iter().all(|node| node.references.is_empty()) => {
            "No picture needs another, so any can go.".into()
        }
        0 | 1 => {
            "Each picture is needed by a later one. Removing one loses the rest of the GOP, and \
                  showing one takes decoding all before it."
                .into()
        }
        _ => format!(
            "No picture needs the {free} hollow ones of these {}, so they can go, with {share}% of the \
             bytes. Removing any other also loses those whose arrows lead to it.",
            nodes.len()
        ),
    }
}

/// An arc that bends away from the row, further for a longer reach.
fn arrow(svg: &mut String, [from, to]: [(f64, f64); 2], colour: &str) -> std::fmt::Result {
    let lift = if from.1 == to.1 {
        0.35 * ROW * (1.0 - 20.0 / (from.0 - to.0).abs().max(22.0)) + 12.0
    } else {
        0.0
    };
    let bend = ((from.0 + to.0) / 2.0, from.1.min(to.1) + (from.1 - to.1).abs() / 4.0 + 1.6 * lift);
    let rim = |(x, y): (f64, f64), gap: f64| {
        let (dx, dy) = (bend.0 - x, bend.1 - y);
        let scale = gap / dx.hypot(dy).max(1.0);
        format!("{:.0} {:.0}", x + dx * scale, y + dy * scale)
    };
    let (start, end) = (rim(from, RADIUS), rim(to, RADIUS + 1.0));
    write!(svg, "<path d=\"M{start}Q{:.0} {:.0} {end}\" stroke=\"{colour}\"/>", bend.0, bend.1)
}

fn draw(nodes: &[Node], row_name: &str, marked: Option<u64>) -> Result<String, std::fmt::Error> {
    let mut order = Vec::from_iter(0..nodes.len());
    order.sort_by_key(|&at| (nodes[at].picture.pts, nodes[at].picture.poc));
    let top = nodes.iter().map(|node| node.level).max().unwrap_or(0);
    let step = ((WIDTH - LEFT) / nodes.len() as f64).min(60.0);
    let y_of = |level: usize| 22.0 + ROW * (top - level) as f64;
    let centre = |at: usize| {
        (
            LEFT + step * (0.5 + order.iter().position(|&other| other == at).unwrap_or(0) as f64),
            y_of(nodes[at].level),
        )
    };
    let (floor, largest) = (
        y_of(0) + 36.0 + BARS,
        nodes.iter().map(|node| node.picture.bytes).max().unwrap_or(1).max(1),
    );

    let mut svg =
        format!("<svg role=\"img\" class=\"gop\" viewBox=\"0 0 {WIDTH} {}\">", floor + 20.0);
    svg += "<marker id=\"tip\" viewBox=\"0 0 6 6\" refX=\"6\" refY=\"3\" markerWidth=\"6\" markerHeight=\"6\" orient=\"auto\"><polygon points=\"0,0 6,3 0,6\" fill=\"#555\"/></marker>";
    let rows = (0..=top).map(|level| (y_of(level), format!("{row_name} {level}")));
    for (y, label) in rows.chain([
        (floor - BARS + 4.0, with_prefix(largest as f64, "B")),
        (floor + 11.0, "POC".into()),
    ]) {
        write!(svg, "<text class=\"row\" y=\"{:.0}\">{label}</text>", y + 4.0)?;
    }
    for (at, node) in nodes.iter().enumerate() {
        let colour = css(SUB_LAYERS[node.level]);
        node.references
            .iter()
            .try_for_each(|&reference| arrow(&mut svg, [centre(at), centre(reference)], &colour))?;
    }
    for (at, Node { picture, is_needed, level, .. }) in nodes.iter().enumerate() {
        let ((x, y), colour, poc) = (
            centre(at),
            css(SUB_LAYERS[*level]),
            picture.poc.map_or("?".into(), |poc| poc.to_string()),
        );
        let (fill, ink) = if *is_needed { (&colour[..], "#fff") } else { ("#fff", "#222") };
        let (height, letter) = (
            (BARS * picture.bytes as f64 / largest as f64).max(1.0),
            picture.slice_type.unwrap_or('?'),
        );
        write!(
            svg,
            "<g><title>AU {}, POC {poc}, {}, {} bytes, needs {:?}</title>",
            picture.au, picture.nal_type, picture.bytes, picture.references
        )?;
        if marked == Some(picture.au) {
            write!(
                svg,
                "<circle cx=\"{x:.0}\" cy=\"{y}\" r=\"{}\" fill=\"none\" stroke=\"{}\" stroke-width=\"3\"/>",
                RADIUS + 4.0,
                css(VIOLATION)
            )?;
        }
        let corner = if picture.is_keyframe { 0.0 } else { RADIUS };
        write!(
            svg,
            "<rect x=\"{:.0}\" y=\"{}\" width=\"{side}\" height=\"{side}\" rx=\"{corner}\" fill=\"{fill}\" stroke=\"{colour}\" stroke-width=\"1.5\"/>",
            x - RADIUS,
            y - RADIUS,
            side = 2.0 * RADIUS
        )?;
        write!(svg, "<text x=\"{x:.0}\" y=\"{}\" fill=\"{ink}\">{letter}</text>", y + 4.0)?;
        write!(
            svg,
            "<rect x=\"{:.0}\" y=\"{:.1}\" width=\"12\" height=\"{height:.1}\" fill=\"{colour}\"/>",
            x - 6.0,
            floor - height
        )?;
        // Long numbers would run into each other.
        let is_labelled =
            poc.len() as f64 * 7.0 < step || (((x - LEFT) / step) as usize).is_multiple_of(3);
        write!(
            svg,
            "<text x=\"{x:.0}\" y=\"{}\">{}</text></g>",
            floor + 15.0,
            if is_labelled { &poc[..] } else { "" }
        )?;
    }
    Ok(svg + "</svg>\n")
}

fn plot(title: String, pictures: &[Picture], count: usize, marked: Option<u64>) -> Option<Plot> {
    let by_sub_layer = pictures.iter().any(|picture| picture.temporal_id > 0);
    let nodes = Some(nodes(pictures, count, by_sub_layer)).filter(|nodes| !nodes.is_empty())?;
    let svg = draw(&nodes, if by_sub_layer { "sub-layer" } else { "level" }, marked).ok()?;
    let (legend, words): (Vec<(String, RGBColor)>, _) = match marked {
        Some(_) => (vec![("violation".into(), VIOLATION)], String::new()),
        None => (
            Vec::new(),
            format!(
                "<p>Arrows lead to references, and keyframes are square. {}</p>\n",
                moral(&nodes)
            ),
        ),
    };
    Some(Plot { title, legend, svg: words + &svg })
}

impl Gops {
    pub fn add(&mut self, picture: Picture) {
        if self.opening.len() < SHOWN + AHEAD && (picture.is_keyframe || !self.opening.is_empty()) {
            self.opening.push(picture.clone());
        }
        let is_past =
            self.first_violation.is_some_and(|au| picture.au > au + (SHOWN + AHEAD) as u64);
        self.recent.truncate(RECENT - 1);
        self.recent.push_front(picture);
        if is_past && self.surroundings.is_none() {
            self.surroundings = Some(self.round_violation());
        }
    }

    pub fn add_violation(&mut self, au: u64) {
        if self.first_violation.is_none_or(|first| au < first) {
            (self.first_violation, self.surroundings) = (Some(au), None);
        }
    }

    fn round_violation(&self) -> Vec<Picture> {
        let first = self.first_violation.map_or(u64::MAX, |au| au.saturating_sub(SHOWN as u64 / 2));
        self.recent
            .iter()
            .rev()
            .filter(|picture| picture.au >= first)
            .take(SHOWN + AHEAD)
            .cloned()
            .collect()
    }

    pub fn plots(&self) -> impl Iterator<Item = Plot> {
        // The GOP ends with the next keyframe's leading pictures, and is drawn with that keyframe.
        let next = self.opening.iter().skip(1).find(|picture| picture.is_keyframe);
        let is_inside = |picture: &&Picture| {
            next.is_none_or(|next| picture.au <= next.au || picture.pts < next.pts)
        };
        let len = self.opening.iter().take_while(is_inside).count();
        let title = match len > SHOWN {
            true => format!("The first {SHOWN} pictures of the first GOP, in output order"),
            false => "The first GOP, in output order".into(),
        };
        let violated = self.first_violation.and_then(|au| {
            let pictures = self.surroundings.clone().unwrap_or_else(|| self.round_violation());
            plot(format!("Round the first violation, at AU {au}"), &pictures, SHOWN, Some(au))
        });
        plot(title, &self.opening, len.min(SHOWN), None).into_iter().chain(violated)
    }
}
