//! Settings: what they are, and how they are read from files, the command line and CONFIG SET.
//!
//! One row in `settings.rs` declares a setting, and one in `no_effect.rs` declares a setting of
//! Redis that means nothing here. A `Config` is plain data: applying it is up to its readers.

mod atomic_file;
mod changes;
mod choices;
mod command_line;
mod compound;
mod error;
mod loader;
mod no_effect;
mod rewrite;
mod settings;
mod syntax;
mod table;
mod text_file;

pub use atomic_file::write_atomically;
pub use changes::{Caller, change_refused, is_sensitive};
pub use choices::{
    AppendFsync, ChannelDefault, DisklessLoad, EndpointType, MaxmemoryPolicy, OomScoreAdjust,
    PropagationErrorBehavior, Supervisor, TlsClientAuth,
};
pub use command_line::from_command_line;
pub use compound::{
    BindAddress, ClientMemoryLimit, EventClasses, MasterAddress, OutputLimit, ShutdownFlags,
};
pub use error::{ConfigError, Directive, os_reason};
pub use rewrite::DirectiveLines;
pub use settings::{Config, MAX_THREADS};
pub use text_file::{content_lines, read_text_file};

#[cfg(test)]
mod tests;
