// SPDX-License-Identifier: MPL-2.0

//! The commands and programs that the documentation prints.

use std::path::{Path, PathBuf};

#[derive(Debug)]
pub enum Recipe {
    /// A command, with the one that an `&` started before it.
    Shell {
        command: String,
        background: Option<String>,
    },
    Python(String),
    Rust(String),
    /// A code block in another language, or in none.
    Other(String),
}

impl Recipe {
    pub fn text(&self) -> &str {
        let (Self::Shell { command: text, .. }
        | Self::Python(text)
        | Self::Rust(text)
        | Self::Other(text)) = self;
        text
    }
}

fn files(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|found| found == extension)).collect()
}

fn markdown(path: &Path) -> String {
    let text = std::fs::read_to_string(path).unwrap();
    if path.extension().unwrap() == "md" {
        return text;
    }
    let comments = text.lines().map(str::trim_start);
    (comments.filter_map(|line| {
        line.strip_prefix("//!").or(line.strip_prefix("///")).or(line.strip_prefix('*'))
    }))
    .map(|line| format!("{}\n", line.strip_prefix(' ').unwrap_or(line)))
    .collect()
}

fn shell_recipes(block: &str) -> Vec<Recipe> {
    let (mut recipes, mut background) = (Vec::new(), None);
    for line in block.replace("\\\n", "").lines().filter(|line| !line.is_empty()) {
        match line.strip_suffix('&') {
            Some(command) => assert_eq!(background.replace(command.into()), None, "{block}"),
            None => {
                recipes.push(Recipe::Shell { command: line.into(), background: background.take() })
            }
        }
    }
    assert_eq!(background, None, "nothing follows it");
    recipes
}

fn recipes_in(page: &str) -> Vec<Recipe> {
    let mut recipes = Vec::new();
    for (at, part) in page.split("```").enumerate() {
        if at % 2 == 0 {
            let indented = part.split("\n\n").filter(|paragraph| paragraph.starts_with("    "));
            recipes.extend(indented.map(|block| Recipe::Other(block.trim().into())));
            continue;
        }
        match part.split_once('\n').unwrap() {
            ("sh", block) => recipes.extend(shell_recipes(block)),
            ("python", block) => recipes.push(Recipe::Python(block.into())),
            ("rust", block) => recipes.push(Recipe::Rust(block.into())),
            (_, block) => recipes.push(Recipe::Other(block.into())),
        }
    }
    recipes
}

/// Every code block of the README, the manual, and the comments of the element and the examples.
pub fn printed() -> Vec<Recipe> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut pages = vec![
        root.join("README.md"),
        root.join("crates/core/README.md"),
        root.join("src/element/mod.rs"),
    ];
    pages.extend(files(&root.join("docs"), "md"));
    pages.extend(files(&root.join("examples"), "rs"));
    pages.iter().flat_map(|page| recipes_in(&markdown(page))).collect()
}
