//! INFO's fields as Prometheus metrics. A number is a metric, and a line of `name=number` pairs is
//! one for each pair, labelled with what the line is about.

use super::info::Info;
use std::collections::BTreeMap;
use std::fmt::Write;

/// A line's prefix, the start of its metrics' names, and the label that gets the rest of its name.
const LINES: [(&str, &str, &str); 6] = [
    ("cmdstat_", "command", "command"),
    ("errorstat_", "errors", "code"),
    (
        "latency_percentiles_usec_",
        "command_latency_usec",
        "command",
    ),
    ("db", "db", "db"),
    ("shard", "shard", "shard"),
    ("slave", "replica", "replica"),
];

/// The fields of text that label `slotwise_info`.
const IDENTITY: [&str; 5] = [
    "slotwise_version",
    "redis_version",
    "redis_mode",
    "run_id",
    "role",
];

/// Metrics that start like this only grow, but for the exceptions after them.
const COUNTERS: &str = "total_ keyspace_ expired_ evicted_ rejected_ sync_ used_cpu_ eventloop_ \
    acl_access_ lazyfreed_ command_ errors_ shard_operations shard_cross_core shard_gathered shard_clients_moved";
const GAUGES: [&str; 6] = [
    "_perc",
    "_per_call",
    "latency",
    "blocking",
    "system_memory",
    "max",
];

/// The samples of each metric, which the format wants together.
#[derive(Default)]
struct Metrics(BTreeMap<String, String>);

impl Metrics {
    fn add(&mut self, name: &str, labels: &[(&str, &str)], value: &str) {
        let value = match value {
            "ok" | "up" => "1",
            "err" | "down" => "0",
            other => other.trim_end_matches('%'),
        };
        if !value.parse().is_ok_and(f64::is_finite) {
            return;
        }
        let name = name.replace(|it: char| !it.is_ascii_alphanumeric(), "_");
        let escaped = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"");
        let labels = labels
            .iter()
            .map(|(label, text)| format!("{label}=\"{}\"", escaped(text)));
        let labels = Some(Vec::from_iter(labels).join(",")).filter(|it| !it.is_empty());
        let labels = labels.map_or(String::new(), |labels| format!("{{{labels}}}"));
        let line = format!("slotwise_{name}{labels} {value}\n");
        self.0.entry(name).or_default().push_str(&line);
    }

    fn add_line(&mut self, field: &str, pairs: &str) {
        let known = LINES.iter().find(|(prefix, ..)| field.starts_with(prefix));
        let Some(&(prefix, family, label)) = known else {
            return;
        };
        let subject = (label, &field[prefix.len()..]);
        for (name, value) in pairs.split(',').filter_map(|pair| pair.split_once('=')) {
            match name
                .strip_prefix('p')
                .filter(|_| family.contains("latency"))
            {
                Some(percentile) => self.add(family, &[subject, ("percentile", percentile)], value),
                None => self.add(&format!("{family}_{name}"), &[subject], value),
            }
        }
    }
}

pub fn render(sections: &[(&str, Info)]) -> String {
    let (mut metrics, mut identity) = (Metrics::default(), Vec::new());
    for (field, value) in sections.iter().flat_map(|(_, info)| info.fields()) {
        if IDENTITY.contains(&field) {
            identity.push((field, value));
        } else if value.contains('=') {
            metrics.add_line(field, value);
        } else if !field.contains("replid") && !field.ends_with("_id") {
            metrics.add(field, &[], value);
        }
    }
    metrics.add("info", &identity, "1");
    let mut text = String::new();
    for (name, samples) in metrics.0 {
        let grows = COUNTERS
            .split_whitespace()
            .any(|start| name.starts_with(start))
            && !GAUGES.iter().any(|part| name.contains(part));
        let kind = if grows { "counter" } else { "gauge" };
        write!(text, "# TYPE slotwise_{name} {kind}\n{samples}").expect("a String takes any text");
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_become_metrics_and_a_clients_text_stays_in_its_label() {
        let mut info = Info::default();
        info.field("role", "master");
        info.bytes("used_memory", 2048);
        info.field("errorstat_A\"}\\\n", "count=2");
        info.field("errorstat_ERR", "count=3");
        info.field("latency_percentiles_usec_get", "p99.9=1.500");
        let expected = r#"# TYPE slotwise_command_latency_usec gauge
slotwise_command_latency_usec{command="get",percentile="99.9"} 1.500
# TYPE slotwise_errors_count counter
slotwise_errors_count{code="A\"}\\_"} 2
slotwise_errors_count{code="ERR"} 3
# TYPE slotwise_info gauge
slotwise_info{role="master"} 1
# TYPE slotwise_used_memory gauge
slotwise_used_memory 2048
"#;
        assert_eq!(render(&[("Any", info)]), expected);
    }
}
