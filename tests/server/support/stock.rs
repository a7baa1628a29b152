//! The stock servers and tools that `tests/stock-servers` installs.

use std::path::{Path, PathBuf};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stock {
    Redis70,
    Redis82,
    /// The nearest to Redis 7.2 in its replies.
    Valkey91,
}

impl Stock {
    pub const ALL: [Stock; 3] = [Stock::Redis70, Stock::Redis82, Stock::Valkey91];

    pub fn program(self) -> PathBuf {
        stock_program(match self {
            Stock::Redis70 => "redis-7.0",
            Stock::Redis82 => "redis-8.2",
            Stock::Valkey91 => "valkey-9.1",
        })
    }
}

/// The path of a stock program, such as `redis-cli` or `redis-benchmark`. Fails if it is missing.
pub fn stock_program(name: &str) -> PathBuf {
    let dir = std::env::var_os("SLOTWISE_STOCK_DIR").filter(|dir| !dir.is_empty());
    let path = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join(dir.unwrap_or_else(|| "target/stock".into()))
        .join(name);
    assert!(
        path.exists(),
        "{} is missing: run tests/stock-servers",
        path.display()
    );
    path
}
