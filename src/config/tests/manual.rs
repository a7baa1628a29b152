//! The tables of docs/configuration.md are made from the rows.
//! `UPDATE_DOCS=1 cargo test --lib manual` writes them again.

use super::*;
use table::{Flags, Setting};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/configuration.md");
const MARK: &str =
    "<!-- The rest of this page comes from src/config: UPDATE_DOCS=1 cargo test --lib manual -->\n";

fn names(setting: &Setting) -> String {
    let names: Vec<_> = setting.names().map(|name| format!("`{name}`")).collect();
    names.join(", ")
}

fn row(setting: &Setting, defaults: &Config) -> String {
    let values = (setting.file_values)(defaults);
    let values: Vec<_> = values.iter().map(|value| format!("`{value}`")).collect();
    let changes = match setting.flags {
        flags if flags.contains(Flags::IMMUTABLE) => "no",
        flags if flags.contains(Flags::PROTECTED) => "protected",
        _ => "yes",
    };
    format!(
        "| {} | {} | {changes} | {} |\n",
        names(setting),
        values.join(", "),
        setting.description
    )
}

fn tables() -> String {
    let defaults = Config {
        dir: ".".into(),
        ..Config::default()
    };
    let mut text = String::new();
    for section in table::all().chunk_by(|a, b| a.section == b.section) {
        text += &format!("\n## {}\n\n", section[0].section);
        if section[0].flags.contains(Flags::NO_EFFECT) {
            text += "| settings | why |\n| --- | --- |\n";
            for group in section.chunk_by(|a, b| a.description == b.description) {
                let names: Vec<_> = group.iter().map(names).collect();
                text += &format!("| {} | {} |\n", names.join(", "), group[0].description);
            }
        } else {
            text += "| setting | default | CONFIG SET | meaning |\n| --- | --- | --- | --- |\n";
            text.extend(section.iter().map(|setting| row(setting, &defaults)));
        }
    }
    text
}

#[test]
fn the_manual_lists_every_setting() {
    let page = fs::read_to_string(PAGE).unwrap();
    let (introduction, _) = page.split_once(MARK).unwrap();
    let expected = [introduction, MARK, &tables()].concat();
    if std::env::var_os("UPDATE_DOCS").is_some() {
        fs::write(PAGE, &expected).unwrap();
    }
    let is_current = fs::read_to_string(PAGE).unwrap() == expected;
    assert!(is_current, "run `UPDATE_DOCS=1 cargo test --lib manual`");
}
