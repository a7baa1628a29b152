//! docs/commands.md is made from the command table, as the server reports it.
//! `UPDATE_DOCS=1 cargo test --test server manual` writes it again.

use crate::support::*;
use std::collections::BTreeMap;
use std::fs;

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/commands.md");
const UPDATE: &str = "UPDATE_DOCS=1 cargo test --test server manual";
const INTRODUCTION: &str = "\
Each command takes the arguments that it takes in Redis, and gives the same replies, but for the
differences in [compatibility.md](compatibility.md). \"Since\" is the version of Redis, or of the server
or module that introduced the command. A family such as CLIENT also has HELP, which shows the arguments.
";

/// The rows of each group's table, by command.
type Tables = BTreeMap<String, BTreeMap<String, String>>;

fn add_rows(client: &mut Client, docs: &Value, tables: &mut Tables) {
    for (name, doc) in docs.pairs() {
        let (name, fields) = (name.text(), doc.pairs());
        if let Some((_, subcommands)) = fields.iter().find(|(it, _)| it.text() == "subcommands") {
            add_rows(client, subcommands, tables);
        }
        let [group, since, summary] = ["group", "since", "summary"].map(|it| doc.field(it).text());
        if name.ends_with("|help") || summary == "A family of subcommands." {
            continue;
        }
        let info = client.call(args!["COMMAND", "INFO", name]);
        let categories = info.items()[0].items()[6].texts().join(" ");
        let (name, summary) = (
            name.replace('|', " ").to_uppercase(),
            summary.replace('|', "\\|"),
        );
        let row = format!("| {name} | {summary} | {since} | {categories} |\n");
        tables.entry(group).or_default().insert(name, row);
    }
}

#[test]
fn the_manual_lists_every_command() {
    let mut tables = Tables::new();
    for builder in [
        Server::builder().config("").args("--sentinel"),
        Server::builder(),
    ] {
        let server = builder.threads(1).start();
        let mut client = server.client();
        let docs = client.call("COMMAND DOCS");
        add_rows(&mut client, &docs, &mut tables);
    }
    let mut page = format!(
        "# Commands\n\n<!-- This page comes from the command table: {UPDATE} -->\n\n{INTRODUCTION}"
    );
    for (group, rows) in tables {
        page += &format!("\n## {group}\n\n| command | what it does | since | ACL categories |\n");
        page += "| --- | --- | --- | --- |\n";
        page.extend(rows.into_values());
    }
    if std::env::var_os("UPDATE_DOCS").is_some() {
        fs::write(PAGE, &page).unwrap();
    }
    assert!(
        fs::read_to_string(PAGE).is_ok_and(|it| it == page),
        "run `{UPDATE}`"
    );
}
