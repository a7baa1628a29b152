//! The command line.

use crate::server::Product;
use crate::{Result, affinity, groups};
use clap::builder::PossibleValuesParser;
use clap::{ArgAction, ArgMatches, Command, arg, value_parser};
use std::path::{Path, PathBuf};
use std::time::Duration;

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

#[derive(Clone)]
pub struct Options {
    pub groups: Vec<String>,
    pub filters: Vec<String>,
    pub products: Vec<Product>,
    pub threads: usize,
    pub rounds: usize,
    /// How long one server is under load in one round.
    pub duration: Duration,
    pub binary: PathBuf,
    /// Further arguments for our server.
    pub settings: Vec<String>,
    pub out: PathBuf,
    pub chart: Option<PathBuf>,
    pub list: bool,
    /// The cores that we were allowed at the start, before pinning anything.
    pub cores: Vec<usize>,
}

fn command() -> Command {
    let positive = || value_parser!(u16).range(1..);
    let products = Product::ALL.map(Product::name);
    Command::new("compare")
        .bin_name("cargo bench --")
        .about("Compares Slotwise with Redis and Valkey, and prints Markdown tables")
        .args([
            arg!([GROUP]... "The groups to run [default: all]")
                .value_parser(PossibleValuesParser::new(groups::names())),
            arg!(--filter <TEXT> "Only scenarios with TEXT in their name; may be repeated")
                .action(ArgAction::Append),
            arg!(--servers <NAMES> "Only these servers, separated by commas")
                .value_delimiter(',')
                .value_parser(products)
                .default_values(products)
                .hide_default_value(true),
            arg!(--threads <N> "Our threads, and the stock servers' io-threads")
                .value_parser(positive())
                .default_value("1"),
            arg!(--rounds <N> "Samples of each server, of which the median is reported")
                .value_parser(positive())
                .default_value("5"),
            arg!(--duration <MS> "Milliseconds of load in a sample")
                .value_parser(positive())
                .default_value("200"),
            arg!(--binary <PATH> "Our server [default: the one that cargo built]"),
            arg!(--set <SETTING> "A setting for our server, as NAME=VALUE; may be repeated")
                .action(ArgAction::Append),
            arg!(--out <DIR> "Where GROUP.md, .tsv and .svg go [default: target/compare]"),
            arg!(--chart <TSV> "Only draw the chart of an earlier run's results, beside them"),
            arg!(--list "Only list the scenarios"),
            arg!(--bench).hide(true),
        ])
}

impl Options {
    pub fn from_command_line() -> Result<Self> {
        let matches = command().get_matches();
        let path = |name| matches.get_one::<String>(name).map(PathBuf::from);
        let number = |name| *matches.get_one::<u16>(name).expect("it has a default");
        let servers = words(&matches, "servers");
        let chosen = |product: &Product| servers.iter().any(|name| name == product.name());
        let mut settings = Vec::new();
        for setting in words(&matches, "set") {
            let (name, value) = setting.split_once('=').ok_or("--set takes NAME=VALUE")?;
            settings.extend([format!("--{name}"), value.to_owned()]);
        }
        Ok(Self {
            groups: words(&matches, "GROUP"),
            filters: words(&matches, "filter"),
            products: Product::ALL.into_iter().filter(chosen).collect(),
            threads: number("threads").into(),
            rounds: number("rounds").into(),
            duration: Duration::from_millis(number("duration").into()),
            binary: path("binary").unwrap_or_else(|| env!("CARGO_BIN_EXE_slotwise").into()),
            settings,
            out: path("out").unwrap_or_else(|| Path::new(PROJECT).join("target/compare")),
            chart: path("chart"),
            list: matches.get_flag("list"),
            cores: affinity::allowed_cores()?,
        })
    }
}

fn words(matches: &ArgMatches, name: &str) -> Vec<String> {
    let values = matches.get_many::<String>(name);
    values.into_iter().flatten().cloned().collect()
}

/// The path of a stock server or tool, which is fetched first if it is missing.
pub fn stock_program(name: &str) -> Result<PathBuf> {
    let folder = std::env::var_os("SLOTWISE_STOCK_DIR").filter(|folder| !folder.is_empty());
    let folder = folder.unwrap_or_else(|| "target/stock".into());
    let program = Path::new(PROJECT).join(folder).join(name);
    if !program.exists() {
        let script = Path::new(PROJECT).join("tests/stock-servers");
        let mut fetch = std::process::Command::new(script);
        let status = fetch.stdout(std::io::stderr()).status();
        if !status.is_ok_and(|status| status.success()) || !program.exists() {
            return Err(format!("tests/stock-servers did not provide {name}").into());
        }
    }
    Ok(program)
}
