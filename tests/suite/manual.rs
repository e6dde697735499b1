//! The manual and the example are true.

use crate::support::TempPath;
use crate::support::ffmpeg::{assert_in_order, hashes_of, source_hashes};
use crate::support::pipeline::{BYTE_STREAM, Passed, Said, init, muxed, parse};
use crate::support::streams::stream;
use gst::prelude::*;
use gsthevcthin::Rule;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Where cargo has put the plugin, the command and the examples that go with this test.
fn build_folder() -> PathBuf {
    std::env::current_exe().unwrap().ancestors().nth(2).unwrap().into()
}

#[test]
fn the_reference_and_the_element_agree_on_every_property() {
    init();
    let element = gst::ElementFactory::make("hevcthin").build().unwrap();
    let describe = |spec: &glib::ParamSpec| {
        let value = element.property_value(spec.name());
        let (kind, default) = if let Some(class) = glib::EnumClass::with_type(spec.value_type()) {
            let nicks: Vec<&str> = class.values().iter().map(|choice| choice.nick()).collect();
            (nicks.join(", "), glib::EnumValue::from_value(&value).unwrap().1.nick().into())
        } else if let Some((class, set)) = glib::FlagsValue::from_value(&value) {
            let nicks: Vec<&str> = class.values().iter().map(|flag| flag.nick()).collect();
            (
                format!("flags: {}", nicks.join(", ")),
                if set.len() == nicks.len() { "all" } else { "some" }.into(),
            )
        } else if !spec.flags().contains(glib::ParamFlags::WRITABLE) {
            ("structure".into(), "read-only".into())
        } else {
            assert_eq!(
                value.serialize().unwrap(),
                spec.default_value().serialize().unwrap(),
                "{}",
                spec.name()
            );
            let kind = spec
                .value_type()
                .name()
                .trim_start_matches("Gst")
                .trim_start_matches('g')
                .to_lowercase();
            let range = spec
                .downcast_ref::<glib::ParamSpecUInt>()
                .map(|uint| uint.maximum())
                .filter(|&most| most < u32::MAX);
            let default = value
                .get::<&str>()
                .map_or_else(|_| value.serialize().unwrap().into(), |text| format!("\"{text}\""));
            (
                kind.replace("chararray", "string")
                    + &range.map_or(String::new(), |most| format!(" 0–{most}")),
                default,
            )
        };
        let is_live =
            spec.flags().contains(gst::PARAM_FLAG_MUTABLE_PLAYING) || spec.name() == "qos";
        (spec.name().to_owned(), [kind, default, if is_live { "yes" } else { "no" }.into()])
    };
    let actual: BTreeMap<String, [String; 3]> = element
        .list_properties()
        .iter()
        .filter(|spec| !["name", "parent"].contains(&spec.name()))
        .map(describe)
        .collect();

    let reference = include_str!("../../docs/reference.md").replace('`', "");
    let rows = reference.lines().map(|line| line.split('|').map(str::trim).collect::<Vec<_>>());
    let documented = rows.filter_map(|cells| match cells[..] {
        ["", name, kind, default, live @ ("yes" | "no"), _, ""] => {
            Some((name.into(), [kind, default, live].map(String::from)))
        }
        _ => None,
    });
    assert_eq!(documented.collect::<BTreeMap<_, _>>(), actual);
}

#[test]
fn every_rule_is_documented() {
    for rule in Rule::ALL {
        assert!(
            include_str!("../../docs/conformance.md").contains(&format!("| `{}` |", rule.name())),
            "{rule:?}"
        );
    }
}

#[test]
fn the_file_based_pipelines_of_the_manual_run_as_written() {
    let (folder, plugins) = (TempPath::new("manual"), TempPath::new("plugins"));
    [&folder, &plugins].iter().for_each(|path| std::fs::create_dir(&path.0).unwrap());
    let library =
        format!("{}gsthevcthin{}", std::env::consts::DLL_PREFIX, std::env::consts::DLL_SUFFIX);
    std::fs::copy(build_folder().join("deps").join(&library), plugins.0.join(&library)).unwrap();
    let input = stream("x265-hrd-vbr").path;
    std::fs::copy(&input, folder.0.join("in.h265")).unwrap();
    std::fs::copy(&muxed(&input, "mp4", "mp4mux").0, folder.0.join("in.mp4")).unwrap();

    let docs = std::fs::read_dir("docs").unwrap().map(|entry| entry.unwrap().path());
    let pages = docs
        .filter(|path| path.extension().unwrap() == "md")
        .chain([Path::new("README.md").into()]);
    let manual = pages
        .map(|page| std::fs::read_to_string(page).unwrap())
        .collect::<String>()
        .replace("\\\n", "");
    let is_runnable = |line: &&str| {
        line.starts_with("gst-launch-1.0 filesrc")
            || cfg!(feature = "cli") && line.starts_with("hevcthin-check in.")
    };
    let commands: Vec<&str> = manual.lines().filter(is_runnable).collect();
    assert!(commands.len() >= 5);
    for command in commands {
        let output = (Command::new("sh").args(["-c", command]).current_dir(&folder.0))
            .env("PATH", format!("{}:{}", build_folder().display(), std::env::var("PATH").unwrap()))
            .env("GST_PLUGIN_PATH", &plugins.0)
            .env("GST_REGISTRY", plugins.0.join("registry.bin"))
            .output()
            .unwrap();
        assert!(output.status.success(), "{command}: {}", String::from_utf8_lossy(&output.stderr));
    }
}

#[test]
fn what_the_rtp_example_sends_decodes() {
    let receiver = parse(&format!(
        "udpsrc name=socket address=127.0.0.1 port=0 buffer-size=1000000 caps=application/x-rtp,encoding-name=H265,clock-rate=90000 \
         ! rtph265depay ! {BYTE_STREAM} ! fakesink name=sink"
    ));
    let passed = Passed::watch(&receiver.by_name("sink").unwrap().static_pad("sink").unwrap());
    receiver.set_state(gst::State::Playing).unwrap();
    let port = receiver.by_name("socket").unwrap().property::<i32>("port").to_string();

    let stream = stream("hm-low-delay-3-layers");
    let example = build_folder().join("examples/adaptive-rtp");
    if !example.exists() {
        let profile = if cfg!(debug_assertions) { "dev" } else { "release" };
        Command::new(env!("CARGO"))
            .args(["build", "--example", "adaptive-rtp", "--profile", profile])
            .status()
            .unwrap();
    }
    let output =
        Command::new(example).arg(&stream.path).args([&port, "300000", "70000", "300000"]).output();
    let printed = String::from_utf8(output.unwrap().stdout).unwrap();
    let summary: gst::Structure =
        printed.lines().find(|line| line.starts_with("hevcthin-summary")).unwrap().parse().unwrap();
    let sent = summary.get::<u64>("aus-out").unwrap() as usize;
    assert!(printed.contains("hevcthin-switch") && (30..120).contains(&sent), "{printed}");

    for _ in (0..200).take_while(|_| passed.lock().unwrap().buffers.len() < sent) {
        std::thread::sleep(std::time::Duration::from_millis(25));
    }
    receiver.send_event(gst::event::Eos::new());
    assert_eq!(Said::until_end(&receiver).error, None);
    receiver.set_state(gst::State::Null).unwrap();
    assert_in_order(
        &source_hashes(&stream.path),
        &hashes_of(&passed.lock().unwrap().bytes()),
        sent,
        "RTP",
    );
}
