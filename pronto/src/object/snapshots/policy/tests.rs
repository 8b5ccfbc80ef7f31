use super::*;

const GB: u64 = 1 << 30;

fn backlog(heap_bytes: Option<u64>, checkpoint_bytes: u64, log_bytes: u64) -> Backlog {
    Backlog {
        space: Space {
            state: GB,
            files: checkpoint_bytes + log_bytes,
            ..Space::default()
        },
        heap_bytes,
        checkpoint_bytes,
        tail_bytes: log_bytes,
        tail_calls: 1000,
        ..Backlog::default()
    }
}

fn due(backlog: Backlog) -> Option<Due> {
    backlog.due(Snapshots::Auto)
}

#[test]
fn the_ceiling_leaves_room_for_the_next_snapshot_within_five_times_the_state() {
    for state in [0, 100_000, 30 * MB, GB, 100 * GB] {
        for image in [0, state, state / 2 * 3] {
            let space = Space {
                state,
                files: 0,
                image,
                cramp: None,
            };
            let peak = space.ceiling() / 100 * 104 + image + state / 100 * 115 + 160 * MB;
            assert!(peak <= 5 * state + 256 * MB, "{space:?}");
            assert!(state * 2 + 32 * MB < space.limit() && space.limit() < space.ceiling());
        }
    }
}

#[test]
fn a_growing_state_gets_images_and_no_checkpoint_that_frees_nothing() {
    assert_eq!(due(backlog(Some(GB), 0, GB + 1)), Some(Due::Image));
}

#[test]
fn overwriting_gets_a_checkpoint_and_no_image_that_it_would_drop() {
    for heap in [Some(GB), None] {
        assert_eq!(due(backlog(heap, GB, GB + 1)), None);
        assert_eq!(due(backlog(heap, GB, 3 * GB)), Some(Due::Checkpoint));
        assert_eq!(backlog(heap, GB, 9 * GB).due(Snapshots::Manual), None);
    }
}

#[test]
fn a_rest_holds_back_images_but_no_checkpoint_and_none_that_was_asked_for() {
    let resting = |log_bytes| Backlog {
        images_rest: true,
        ..backlog(Some(GB), 0, log_bytes)
    };
    assert_eq!(due(resting(GB + 1)), None);
    assert_eq!(due(resting(4 * GB)), Some(Due::Checkpoint));
    assert_eq!(resting(1).due(Snapshots::AfterCalls(9)), Some(Due::Image));
}

#[test]
fn an_idle_object_ends_up_with_a_checkpoint_and_an_image_of_the_same_calls() {
    let mut idle = Backlog {
        is_idle: true,
        can_afford_checkpoint: true,
        ..backlog(Some(GB), GB, MB)
    };
    assert_eq!(due(idle), Some(Due::SpareCheckpoint));
    let checkpointed = Backlog {
        can_afford_checkpoint: false,
        tail_calls: 0,
        ..idle
    };
    assert_eq!(due(checkpointed), Some(Due::Image));
    idle.space.image = GB;
    assert_eq!(due(idle), Some(Due::Image));
    idle.tail_calls = 0;
    assert_eq!(due(idle), Some(Due::SpareCheckpoint));
    idle.can_afford_checkpoint = false;
    assert_eq!(due(idle), None);
}

#[test]
fn slow_calls_get_a_snapshot_however_short_their_log() {
    let mut slow = Backlog {
        tail_time: Duration::from_secs(3),
        ..backlog(None, 0, 100)
    };
    assert_eq!(due(slow), Some(Due::Checkpoint));
    slow.last_cost = Duration::from_secs(1);
    assert_eq!(due(slow), None);
    slow.heap_bytes = Some(GB);
    assert_eq!(due(slow), Some(Due::Image));
}

#[test]
fn an_allowance_keeps_to_its_share_of_time_and_of_writing() {
    let hour = Duration::from_secs(3600);
    for (took, bytes) in [
        (Duration::from_millis(30), 100),
        (Duration::from_secs(1), GB),
    ] {
        for is_idle in [false, true] {
            let (mut allowance, start) = (Allowance::default(), Instant::now());
            let (mut now, mut count) = (start, 0);
            while now < start + 24 * hour {
                allowance.spend(now, took, bytes);
                now += took + allowance.wait(now + took, is_idle);
                count += 1;
            }
            let time = (took * count).as_secs_f64() / (24 * hour).as_secs_f64();
            let writing = (bytes * u64::from(count)) as f64 / (24 * hour).as_secs_f64();
            let share = (time / 0.05).max(writing / 2e6);
            assert!((0.98..1.02).contains(&share), "{share}");
        }
    }
}

#[test]
fn an_object_that_was_busy_can_still_afford_a_checkpoint_when_it_stops() {
    let (mut allowance, now) = (Allowance::default(), Instant::now());
    allowance.spend(now, Duration::from_millis(500), 10 * MB);
    assert!(allowance.wait(now, true).is_zero() && !allowance.wait(now, false).is_zero());
}
