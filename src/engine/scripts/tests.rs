use super::key_positions;
use crate::engine::CommandTable;
use crate::scripting::KeyPositions;

/// A script's proof trusts these positions, so they must hold every key that routing finds.
#[test]
fn key_positions_cover_every_key_of_every_command() {
    let table = CommandTable::new(crate::commands::rows(), Vec::new());
    let mut checked = 0;
    for spec in table.top_level().map(|command| &command.spec) {
        let Some(KeyPositions::Range { first, last, step }) =
            key_positions(&table, spec.name.as_bytes())
        else {
            continue;
        };
        for filler in ["2", "store", "streams"] {
            for len in (1..12).filter(|&len| spec.accepts(len)) {
                spec.find_keys(&vec![filler.as_bytes(); len], |index, _| {
                    let is_in_range = (first..=last.unwrap_or(len)).contains(&index);
                    assert!(is_in_range && (index - first) % step == 0, "{}", spec.name);
                    checked += 1;
                });
            }
        }
    }
    assert!(checked > 1000);
    for name in [
        "sort",
        "zunionstore",
        "xread",
        "keys",
        "flushall",
        "randomkey",
    ] {
        assert_eq!(key_positions(&table, name.as_bytes()), None, "{name}");
    }
}
