use crate::sentinel::machine::context::Context;
use crate::sentinel::machine::{Effect, Exit, JobId};

fn with_scripts(count: usize) -> Context {
    let mut cx = Context::default();
    (0..count).for_each(|n| cx.scripts.enqueue(b"/bin/x", &[&n.to_string()]));
    cx
}

fn started(cx: &mut Context) -> Vec<JobId> {
    cx.tend_scripts();
    let runs = cx.effects.drain(..).filter_map(|effect| match effect {
        Effect::RunScript(job, _) => Some(job),
        _ => None,
    });
    runs.collect()
}

fn last_event(cx: &Context) -> Option<String> {
    match cx.effects.last()? {
        Effect::Event { channel, text, .. } => Some(format!("{channel} {text}")),
        _ => None,
    }
}

#[test]
fn exit_code_1_or_a_signal_is_retried_ten_times_with_doubling_delays() {
    for (exit, report) in [(Exit::Code(1), "0 1"), (Exit::Signal(9), "9 0")] {
        let mut cx = with_scripts(1);
        for run in 0..10 {
            if run > 0 {
                cx.now += (30_000 << (run - 1)) - 1;
                assert_eq!(started(&mut cx), []);
                cx.now += 1;
            }
            let job = started(&mut cx)[0];
            cx.script_ended(job, exit);
        }
        assert_eq!(
            last_event(&cx),
            Some(format!("-script-error /bin/x {report}"))
        );
        assert!(cx.scripts.jobs.is_empty());
    }
}

#[test]
fn other_exit_codes_are_final() {
    for (code, event) in [(0, None), (2, Some("-script-error /bin/x 0 2"))] {
        let mut cx = with_scripts(1);
        let job = started(&mut cx)[0];
        cx.script_ended(job, Exit::Code(code));
        assert_eq!(last_event(&cx).as_deref(), event);
        assert!(cx.scripts.jobs.is_empty());
    }
}

#[test]
fn a_script_is_killed_after_60_seconds() {
    let mut cx = with_scripts(1);
    let job = started(&mut cx)[0];
    cx.scripts.started(job, 77);
    cx.now = 60_000;
    cx.tend_scripts();
    assert_eq!(cx.effects, []);
    cx.now += 1;
    cx.tend_scripts();
    assert_eq!(cx.effects[0], Effect::KillScript(job));
    assert_eq!(last_event(&cx).unwrap(), "-script-timeout /bin/x 77");
}

#[test]
fn a_full_queue_drops_the_oldest_script_that_is_not_running() {
    let mut cx = with_scripts(256);
    assert_eq!(started(&mut cx).len(), 16);
    cx.scripts.enqueue(b"/bin/x", &["last"]);
    let argument = |index: usize| &cx.scripts.jobs[index].argv[1][..];
    assert_eq!(
        [argument(15), argument(16), argument(255)],
        [&b"15"[..], b"17", b"last"]
    );
}
