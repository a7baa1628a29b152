mod changes;
mod loading;
mod manual;
mod rewriting;

use super::*;
use std::fs;
use std::path::PathBuf;

/// A directory of config files.
struct Files(tempfile::TempDir);

impl Files {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().canonicalize().unwrap().join(name)
    }

    /// `@` in the text stands for the directory.
    fn write(&self, name: &str, text: &str) -> &Self {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        let text = text.replace("@/", self.path("").to_str().unwrap());
        fs::write(self.path(name), text).unwrap();
        self
    }

    fn read(&self, name: &str) -> String {
        self.shortened(fs::read_to_string(self.path(name)).unwrap())
    }

    fn shortened(&self, text: String) -> String {
        text.replace(self.path("").to_str().unwrap(), "@/")
    }

    fn load(&self, options: &[&str]) -> Result<Config, String> {
        let file = self.path("redis.conf");
        let loaded = started_with(&[&[file.to_str().unwrap()], options].concat());
        loaded.map_err(|error| self.shortened(error))
    }
}

fn started_with(arguments: &[&str]) -> Result<Config, String> {
    from_command_line([&["slotwise"], arguments].concat()).map_err(|error| error.to_string())
}

fn loaded(text: &str) -> Result<Config, String> {
    Files::new().write("redis.conf", text).load(&[])
}

fn value(config: &Config, name: &str) -> String {
    let [(_, value)] = &config.get(name.as_bytes())[..] else {
        panic!("no one setting is {name}")
    };
    String::from_utf8_lossy(value).into_owned()
}
