//! Runs Lua against a host that echoes. Each case is a script and its reply in RESP3, on one line.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::*;
use crate::protocol::{Error, Protocol, Reply};

pub fn keys_of(command: &[u8]) -> Option<KeyPositions> {
    let (last, step) = match command {
        b"time" => return Some(KeyPositions::None),
        b"get" | b"set" => (Some(1), 1),
        b"del" => (None, 1),
        b"mset" => (None, 2),
        _ => return None,
    };
    Some(KeyPositions::Range {
        first: 1,
        last,
        step,
    })
}

pub fn compiles(code: &str) -> bool {
    let vm = Vm::new(Arc::default());
    vm.load_script(code.as_bytes(), &keys_of).is_ok()
}

/// Answers `raw` with its argument, and any other command with its words. Kills at the 50th pause.
#[derive(Default)]
struct Echo {
    reply: Reply,
    pauses: usize,
}

impl Host for Echo {
    fn call(&mut self, command: &[&[u8]], _: CallMode) -> &[u8] {
        assert!(self.pauses < 50, "a killed script ran a command");
        self.reply.buffer().clear();
        match command {
            [b"raw", encoded] => self.reply.raw(encoded),
            _ => self.reply.bulk(command.join(&b' ')),
        }
        self.reply.bytes()
    }

    fn allows(&mut self, command: &[&[u8]]) -> Option<bool> {
        keys_of(command[0]).map(|_| command[0] == b"get")
    }

    fn pause(&mut self) -> ControlFlow<()> {
        self.pauses += 1;
        match self.pauses {
            ..50 => ControlFlow::Continue(()),
            _ => ControlFlow::Break(()),
        }
    }

    fn count_error(&mut self, _: &Error) {}
}

const INPUTS: Inputs = Inputs {
    keys: &[b"key"],
    arguments: &[b"argument"],
};

fn text_of(reply: &Reply) -> String {
    let text = String::from_utf8_lossy(reply.bytes());
    text.trim_end().replace("\r\n", " ").replace('\n', "\\n")
}

fn eval(vm: &Vm, code: &str) -> String {
    let mut reply = Reply::new(Protocol::Resp3);
    match vm.load_script(code.as_bytes(), &keys_of) {
        Ok(script) => vm.run_script(&script, INPUTS, &mut Echo::default(), &mut reply),
        Err(error) => reply.error(&error),
    }
    let digest = Digest::of(code.as_bytes());
    text_of(&reply).replace(str::from_utf8(digest.as_ref()).unwrap(), "SHA")
}

/// Each line is `script => reply`. After `≈` stands only a part of the reply.
fn check(cases: &'static str) {
    let run = move || {
        let vm = Vm::with_memory_limit(Arc::default(), 64 << 20);
        let mut wrong = Vec::new();
        for case in cases.lines().filter(|line| !line.trim().is_empty()) {
            let (code, expected) = case.trim().split_once(" => ").unwrap();
            let reply = eval(&vm, code);
            let is_right = match expected.strip_prefix('≈') {
                Some(part) => reply.contains(part),
                None => reply == expected,
            };
            wrong.extend((!is_right).then(|| format!("{case}\n    gave {reply:.300}")));
        }
        assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    };
    let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
    thread.spawn(run).unwrap().join().unwrap();
}

#[test]
fn values_become_replies() {
    check(include_str!("tests/results.txt"));
}

#[test]
fn the_libraries_behave_as_in_redis() {
    check(include_str!("tests/libraries.txt"));
}

#[test]
fn replies_become_values_and_come_back() {
    check(
        r"
        return redis.call('echo', KEYS[1], ARGV[1], 2^53, 0.1, 1e9) => $49 echo key argument 9007199254740992 0.1 1000000000
        return redis.call('raw', '*3\r\n:1\r\n$-1\r\n+OK\r\n') => *3 :1 _ +OK
        return {redis.call('raw', '*-1\r\n') == false, redis.call('raw', '_\r\n') == nil} => *2 :1 :1
        return redis.call('raw', '%1\r\n+a\r\n~1\r\n,1.5\r\n') => %1 +a ~1 ,1.5
        return redis.call('raw', '|1\r\n+a\r\n+b\r\n(12\r\n') => (12
        return redis.call('raw', '=5\r\ntxt:a\r\n') => =5 txt:a
        return redis.pcall('raw', '-OOM full\r\n').err => $8 OOM full
        return {pcall(redis.call, 'raw', '-OOM full\r\n')} => *2 _ $8 OOM full
        redis.call('raw', '-OOM full\r\n') => -OOM full script: SHA, on @user_script:1.
        return {redis.acl_check_cmd('get'), redis.acl_check_cmd('set')} => *2 :1 _
        ",
    );
}

#[test]
fn the_sandbox_holds() {
    check(include_str!("tests/sandbox.txt"));
}

#[test]
fn another_core_compiles_on_first_use_and_forgets_on_flush() {
    let catalog = Arc::new(Catalog::default());
    let (first, second) = (Vm::new(catalog.clone()), Vm::new(catalog.clone()));
    let digest = first
        .load_script(b"return 7", &keys_of)
        .unwrap()
        .script
        .digest;
    let mut reply = Reply::default();
    let script = second.script_by_digest(&digest).unwrap();
    second.run_script(&script, INPUTS, &mut Echo::default(), &mut reply);
    assert_eq!(text_of(&reply), ":7");
    catalog.flush_scripts();
    assert!(
        first.script_by_digest(&digest).is_none() && second.script_by_digest(&digest).is_none()
    );
}

#[test]
fn libraries_install_whole_or_not_at_all() {
    let catalog = Arc::new(Catalog::default());
    let (first, second) = (Vm::new(catalog.clone()), Vm::new(catalog.clone()));
    let library = |name: &str, function: &str| {
        let source = format!(
            "#!lua name={name}\nredis.register_function('{function}', \
             function(keys) return redis.call('{name}', keys[1]) end)"
        );
        first
            .load_library(source.as_bytes(), &mut || false)
            .unwrap()
    };
    catalog
        .install(&[library("a", "f")], InstallPolicy::Append)
        .unwrap();
    let clash = catalog.install(
        &[library("b", "g"), library("c", "F")],
        InstallPolicy::Replace,
    );
    assert_eq!(clash, Err(Error::fixed("ERR Function F already exists")));
    assert!(catalog.function(b"g").is_none());

    let mut reply = Reply::default();
    let function = catalog.function(b"F").unwrap();
    second.run_function(&function, INPUTS, &mut Echo::default(), &mut reply);
    assert_eq!(text_of(&reply), "$5 a key");

    let endless = first.load_library(b"#!lua name=a\nwhile true do end", &mut || true);
    let expected = "ERR Error registering functions: ERR FUNCTION LOAD timeout";
    assert_eq!(endless.unwrap_err(), Error::fixed(expected));
}
