//! Redis's settings that mean nothing here, grouped by the reason:
//! `"name": Type = default, Syntax[, flags A | B];`
//!
//! They are checked and remembered, so that Redis's config files and tools keep working.

use super::Config;
use super::choices::{OneOf, PayloadChecks, Permission};
use super::syntax::*;
use super::table::{Flags, Setting};

macro_rules! no_effect {
    ($($reason:literal {$(
        $name:literal: $type:ty = $default:expr, $syntax:expr
        $(, flags $($flag:ident)|+)?;
    )+})+) => {
        pub fn rows() -> Vec<Setting> {
            vec![$($({
                fn show(config: &Config) -> Vec<u8> {
                    let named = config.no_effect.get($name).cloned();
                    named.unwrap_or_else(|| Syntax::<$type>::show(&$syntax, &$default))
                }
                Setting {
                    name: $name.to_owned(),
                    alias: None,
                    flags: Flags::NO_EFFECT$($(.union(Flags::$flag))+)?,
                    section: "Settings without effect",
                    description: $reason,
                    takes_several_words: false,
                    read: |config, words| {
                        let mut value: $type = $default;
                        $syntax.read(words, &mut value)?;
                        config.no_effect.insert($name, $syntax.show(&value));
                        Ok(())
                    },
                    show,
                    file_values: |config| vec![quote_if_needed(&show(config))],
                }
            },)+)+]
        }
    };
}

no_effect! {
    "Every thread does its own I/O and background work: see `threads` and `pin-threads`." {
        "io-threads": u32 = 1, Integer(1, 128), flags IMMUTABLE;
        "io-threads-do-reads": bool = false, YesNo, flags IMMUTABLE;
        "server_cpulist": String = String::new(), Text::Any, flags IMMUTABLE;
        "bio_cpulist": String = String::new(), Text::Any, flags IMMUTABLE;
        "dynamic-hz": bool = true, YesNo;
    }
    "The server never forks to save." {
        "aof_rewrite_cpulist": String = String::new(), Text::Any, flags IMMUTABLE;
        "bgsave_cpulist": String = String::new(), Text::Any, flags IMMUTABLE;
        "ignore-warnings": String = String::new(), Text::Any;
    }
    "The allocator is mimalloc, and values are never moved to defragment it." {
        "activedefrag": bool = false, YesNo;
        "active-defrag-cycle-min": u32 = 1, Integer(1, 99);
        "active-defrag-cycle-max": u32 = 25, Integer(1, 99);
        "active-defrag-threshold-lower": u32 = 10, Integer(0, 1000);
        "active-defrag-threshold-upper": u32 = 100, Integer(0, 1000);
        "active-defrag-max-scan-fields": u64 = 1000, Integer(1, LONG);
        "active-defrag-ignore-bytes": u64 = 100 << 20, Size(1, LONG);
        "jemalloc-bg-thread": bool = true, YesNo;
    }
    "Tables grow by splitting, so there is no rehashing to finish." {
        "activerehashing": bool = true, YesNo;
    }
    "A replica always frees its old data in the background after a full sync." {
        "replica-lazy-flush": bool = false, YesNo;
        "slave-lazy-flush": bool = false, YesNo;
    }
    "Lists are not compressed." {
        "list-compress-depth": u32 = 0, Integer(0, INT);
    }
    "Text is always ordered by its bytes." {
        "locale-collate": String = String::new(), Text::Any;
    }
    "Payloads are always checked in full." {
        "sanitize-dump-payload": PayloadChecks = PayloadChecks::No, OneOf;
    }
    "Data files have one format, and one way of being written and loaded." {
        "aof-use-rdb-preamble": bool = true, YesNo;
        "aof-timestamp-enabled": bool = false, YesNo;
        "aof-rewrite-incremental-fsync": bool = true, YesNo;
        "aof-disable-auto-gc": bool = false, YesNo, flags HIDDEN;
        "rdb-save-incremental-fsync": bool = true, YesNo;
        "rdb-del-sync-files": bool = false, YesNo;
        "loading-process-events-interval-bytes": u32 = 2 << 20, Integer(1024, INT), flags HIDDEN;
    }
    "rustls has a fixed set of safe TLS 1.2 ciphers, reads only unencrypted keys, and ages sessions by itself." {
        "tls-ciphers": String = String::new(), Text::Any;
        "tls-dh-params-file": String = String::new(), Text::Any;
        "tls-key-file-pass": Vec<u8> = Vec::new(), Text::Any, flags SENSITIVE;
        "tls-client-key-file-pass": Vec<u8> = Vec::new(), Text::Any, flags SENSITIVE;
        "tls-session-cache-timeout": u32 = 300, Integer(0, INT);
    }
    "There is no logo, and the process keeps its title." {
        "always-show-logo": bool = false, YesNo, flags IMMUTABLE;
        "set-proc-title": bool = true, YesNo, flags IMMUTABLE;
        "proc-title-template": String = "{title} {listen-addr} {server-mode}".into(), Text::Any;
    }
    "A crash always logs its cause and stops the process." {
        "crash-log-enabled": bool = true, YesNo;
        "crash-memcheck-enabled": bool = true, YesNo;
        "use-exit-on-panic": bool = false, YesNo, flags HIDDEN;
        "watchdog-period": u32 = 0, Integer(0, INT), flags HIDDEN;
    }
    "Modules cannot be loaded." {
        "enable-module-command": Permission = Permission::No, OneOf, flags IMMUTABLE;
    }
    "Redis 7.2 ignores these too." {
        "list-max-ziplist-entries": String = String::new(), Text::Any, flags HIDDEN | IMMUTABLE;
        "list-max-ziplist-value": String = String::new(), Text::Any, flags HIDDEN | IMMUTABLE;
        "lua-replicate-commands": String = String::new(), Text::Any, flags HIDDEN | IMMUTABLE;
    }
    "These are from Redis 7.4." {
        "max-new-connections-per-cycle": u32 = 10, Integer(1, 1000), flags HIDDEN;
        "max-new-tls-connections-per-cycle": u32 = 1, Integer(1, 1000), flags HIDDEN;
        "hide-user-data-from-log": bool = false, YesNo, flags HIDDEN;
        "server-cpulist": String = String::new(), Text::Any, flags HIDDEN | IMMUTABLE;
        "bio-cpulist": String = String::new(), Text::Any, flags HIDDEN | IMMUTABLE;
        "aof-rewrite-cpulist": String = String::new(), Text::Any, flags HIDDEN | IMMUTABLE;
        "bgsave-cpulist": String = String::new(), Text::Any, flags HIDDEN | IMMUTABLE;
    }
}

impl Config {
    /// The log line that names the settings without effect that `earlier` had not yet been given.
    pub fn no_effect_notice(&self, earlier: &Config) -> Option<String> {
        let mut names: Vec<_> = self.no_effect.keys().copied().collect();
        names.retain(|name| !earlier.no_effect.contains_key(name));
        (!names.is_empty()).then(|| {
            format!(
                "These settings have no effect in Slotwise: {}",
                names.join(", ")
            )
        })
    }
}
