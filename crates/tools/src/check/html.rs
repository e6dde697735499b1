// SPDX-License-Identifier: MPL-2.0

//! The report as one page that needs nothing else.

use super::findings::Findings;
use super::plot::{LegendEntry, Plot, css};
use super::text::{Section, details, headline, opening, violations};
use std::slice;

const STYLE: &str = "\
body{font:15px/1.4 system-ui,sans-serif;color:#222;background:#fff;max-width:1000px;margin:1.5em auto;padding:0 1em}\
h1{font-size:1.4em;overflow-wrap:anywhere}h2{font-size:1.05em;margin:1.3em 0 .3em}\
header{display:flex;flex-wrap:wrap;gap:0 4em}table{border-collapse:collapse}td,th{text-align:left;vertical-align:top;padding:.1em 1.5em .1em 0}\
td:not(:last-child){white-space:nowrap}svg{width:100%;height:auto}\
.pass{color:#087a3c;font-weight:600}.fail{color:#c41818;font-weight:600}\
.gop text{font-size:11px;text-anchor:middle}.gop .row{font-size:13px;text-anchor:start}\
.gop path{fill:none;stroke-opacity:.6;marker-end:url(#tip)}p{margin:.2em 0}\
h2 span{font-weight:400;font-size:.85em;margin-left:1.2em;white-space:nowrap}";

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}

fn table(section: Section) -> String {
    let mut html = format!("<h2>{}</h2>\n<table>\n", escape(&section.title));
    for (number, cells) in section.rows.iter().enumerate() {
        let tag = if number == 0 && section.has_head { "th" } else { "td" };
        html += "<tr>";
        for text in cells {
            html += &match text.as_str() {
                "pass" | "fail" => format!("<{tag} class=\"{text}\">{text}</{tag}>"),
                _ => format!("<{tag}>{}</{tag}>", escape(text)),
            };
        }
        html += "</tr>\n";
    }
    html + "</table>\n"
}

fn figure(Plot { title, legend, svg }: Plot) -> String {
    let key = |entry: &LegendEntry| {
        format!("<span><b style=\"color:{}\">■</b> {}</span> ", css(entry.colour), entry.name)
    };
    // Inline SVG needs no namespace, and so the page names no other place at all.
    let svg = svg.replacen(" xmlns=\"http://www.w3.org/2000/svg\"", " role=\"img\"", 1);
    format!("<h2>{} {}</h2>\n{svg}", escape(&title), legend.iter().map(key).collect::<String>())
}

/// A heading with the verdict on these tracks. `subject` is HTML.
fn heading(subject: &str, tracks: &[Findings]) -> String {
    let class = if tracks.iter().all(Findings::passes) { "pass" } else { "fail" };
    format!("<h1>{subject}: <span class=\"{class}\">{}</span></h1>\n", headline(tracks))
}

fn track(findings: &Findings) -> Result<String, String> {
    let columns: String =
        opening(findings).map(|section| format!("<div>{}</div>\n", table(section))).collect();
    let mut html = format!("<header>\n{columns}</header>\n");
    html.extend(violations(findings).map(table));
    if let Some(traces) = &findings.traces {
        if !traces.has_timing() {
            html += "<p>Without HRD timing the CPB cannot be plotted. \
                     <code>--set hrd-bitrate=…</code> plots it for a rate of your choice.</p>\n";
        }
        html.extend(traces.plots()?.into_iter().map(figure));
    }
    html.extend(details(findings).map(table));
    Ok(html)
}

pub fn page(tracks: &[Findings]) -> Result<String, String> {
    let file = escape(&tracks[0].file);
    let headline = headline(tracks);
    let mut body = heading(&file, tracks);
    for findings in tracks {
        if tracks.len() > 1 {
            body += &heading(&format!("Track {}", findings.track), slice::from_ref(findings));
        }
        body += &track(findings)?;
    }
    Ok(format!(
        "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n<title>{file}: {headline}</title>\n\
         <style>{STYLE}</style>\n</head>\n<body>\n{body}</body>\n</html>\n"
    ))
}
