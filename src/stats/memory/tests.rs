use super::*;
use std::hint::black_box;
use std::sync::Barrier;
use std::thread;

const MB: usize = 1 << 20;

/// Runs a test of process-wide numbers in a process that runs nothing else.
fn alone(test: impl FnOnce()) {
    const MARK: &str = "SLOTWISE_TEST_ALONE";
    if std::env::var_os(MARK).is_some() {
        return test();
    }
    let output = std::process::Command::new(std::env::current_exe().unwrap())
        .args(["--exact", thread::current().name().unwrap()])
        .env(MARK, "1")
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(report.contains(" 1 passed"), "{report}");
}

#[test]
fn the_count_is_what_mimalloc_hands_out() {
    let edges = (11..22).flat_map(|bits| (4..8).map(move |quarter| quarter << (bits - 2)));
    for size in (1..2048).chain(edges.flat_map(|edge| [edge - 1, edge, edge + 1])) {
        for align in [1, 8, 16, 64, 4096] {
            let layout = Layout::from_size_align(size, align).unwrap();
            let before = thread_balance_bytes();
            // SAFETY: the size is not zero, and the block is freed once, with its layout.
            unsafe {
                let block = ALLOCATOR.alloc(layout);
                assert!(block.addr().is_multiple_of(align), "{layout:?}");
                let real = mi::mi_usable_size(block.cast()) as i64;
                assert_eq!(thread_balance_bytes() - before, real, "{layout:?}");
                ALLOCATOR.dealloc(block, layout);
            }
            assert_eq!(thread_balance_bytes(), before, "{layout:?}");
        }
    }
}

#[test]
fn resizing_keeps_the_contents_and_the_count() {
    let before = thread_balance_bytes();
    let mut bytes = vec![7_u8; 3];
    for size in [
        8,
        9,
        100,
        112,
        70,
        5000,
        MB / 2,
        MB / 2 + 1,
        MB,
        3 * MB,
        2 * MB + 1,
        40,
        3,
    ] {
        bytes.reserve_exact(size.max(bytes.len()) - bytes.len());
        bytes.resize(size, 7);
        bytes.shrink_to_fit();
        assert_eq!((bytes[0], bytes[size / 2], bytes[size - 1]), (7, 7, 7));
        // SAFETY: the vector's block is live.
        let real = unsafe { mi::mi_usable_size(bytes.as_ptr().cast()) };
        assert_eq!(thread_balance_bytes() - before, real as i64, "{size}");
    }
}

#[test]
fn a_thread_counts_its_own_allocations() {
    let before = thread_allocations();
    drop(black_box([Box::new(1), Box::new(2)]));
    assert_eq!(thread_allocations() - before, 2);
}

#[test]
fn the_sum_survives_exited_threads_and_frees_elsewhere() {
    alone(|| {
        let threads = MAX_OWNED_TALLIES + 20;
        let all_running = Barrier::new(threads);
        let allocate = || {
            all_running.wait();
            Vec::<u8>::with_capacity(MB / 16)
        };
        let (used_before, allocations_before) = (used_bytes(), allocations());
        let blocks: Vec<_> = thread::scope(|scope| {
            let running: Vec<_> = (0..threads).map(|_| scope.spawn(allocate)).collect();
            running
                .into_iter()
                .map(|thread| thread.join().unwrap())
                .collect()
        });
        let held = (threads * MB / 16) as u64;
        assert!(used_bytes().abs_diff(used_before + held) < 16_384);
        assert!(allocations() - allocations_before >= threads as u64);
        drop(blocks);
        assert!(used_bytes().abs_diff(used_before) < 16_384);
        assert!(peak_bytes() >= held);

        let owned = TALLIES.iter().filter(|tally| tally.is_owned.load(Relaxed));
        assert!(owned.count() <= 2, "exited threads give their tallies back");
    });
}

#[test]
fn freed_memory_goes_back_to_the_system() {
    alone(|| {
        let blocks: Vec<_> = (0..64 << 10).map(|_| vec![1_u8; 1000]).collect();
        let full = resident_bytes();
        drop(black_box(blocks));
        release_free_memory();
        assert!(
            resident_bytes() + 48 * (MB as u64) < full,
            "{} of {full}",
            resident_bytes()
        );
    });
}
