//! The `votes` example.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use pronto::prelude::*;
use pronto_testkit::{Child, child_role, say, seed, temp_dir};

use crate::votes::{PBoard, Ranked};

const STORIES: usize = 12;

/// Stories and users, with many repeats.
fn ballots() -> impl Iterator<Item = (usize, String)> {
    let mut random = fastrand::Rng::with_seed(seed());
    std::iter::repeat_with(move || (random.usize(..STORIES), random.u16(..2000).to_string()))
}

#[test]
fn after_a_kill_the_ranking_is_that_of_the_acknowledged_votes() {
    let open = |dir: &str| Store::open(dir)?.get_or_create::<PBoard>("board");
    if let Some(role) = child_role() {
        let board = open(&role[0]).unwrap();
        for story in 0..STORIES {
            assert_eq!(board.submit(format!("story {story}")).unwrap(), story);
        }
        for (story, user) in ballots() {
            say(board.vote(story, user).unwrap().unwrap());
        }
    }
    let dir = temp_dir();
    let mut child = Child::spawn(&[&dir.path().display()]);
    (0..2000).for_each(|_| assert!(child.hear().is_some()));
    let acknowledged = 2000 + child.kill().len();

    let board = open(dir.path().to_str().unwrap()).unwrap();
    let cast = board.stats().calls as usize - STORIES;
    assert!((acknowledged..=acknowledged + 1).contains(&cast));
    let votes = BTreeSet::from_iter(ballots().take(cast));
    let mut expected = Vec::from_iter((0..STORIES).map(|story| Ranked {
        story,
        votes: votes.iter().filter(|vote| vote.0 == story).count(),
        title: format!("story {story}"),
    }));
    expected.sort_by_key(|line| Reverse(line.votes));
    assert_eq!(board.top(5).unwrap(), expected[..5]);
    assert_eq!(board.top(100).unwrap(), expected);
    assert_eq!(board.vote(STORIES, "ann".into()).unwrap(), None);
}
