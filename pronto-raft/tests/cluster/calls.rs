//! What a client sees of its calls.

use std::borrow::Borrow;
use std::collections::BTreeMap;

use pronto::prelude::*;
use pronto_collections::{PHashMap, PMap};
use pronto_raft::Error;
use pronto_testkit::temp_dir;
use serde::{Deserialize, Serialize};

use crate::support::*;

#[test]
fn many_calls_at_once_each_apply_once_and_share_entries() {
    let local = Local::new(3, &Bank::default());
    let bank = local.cluster().client::<PBank>();
    let results = wait_all((0..3000).map(|_| bank.deposit("a", 1)));
    let mut balances: Vec<_> = results.into_iter().map(Result::unwrap).collect();
    balances.sort_unstable();
    assert_eq!(balances, (1..=3000).collect::<Vec<_>>());
    assert_eq!(local.settled().balance("a"), 3000);
    assert!(local.status(0).applied < 1500);
}

#[test]
fn time_and_random_numbers_agree_on_all_replicas() {
    let local = Local::new(3, &Bank::default());
    let (bank, before) = (
        local.cluster().client::<PBank>(),
        std::time::SystemTime::now(),
    );
    let draws = [(); 2].map(|()| wait(bank.draw()).unwrap());
    assert!(draws[0].0 >= before && draws[0].1 != draws[1].1);
    assert_eq!(local.settled().draws, draws);
}

#[test]
fn a_panic_is_undone_everywhere_and_stops_no_node() {
    let mut local = Local::new(3, &Bank::default());
    let bank = local.cluster().client::<PBank>();
    let call = |at: u64| {
        let bank = bank.clone();
        async move {
            if at % 10 == 5 {
                bank.deposit_and_panic("a").await.map(|()| 0)
            } else {
                bank.deposit("a", 1).await
            }
        }
    };
    for (at, result) in wait_all((0..40).map(call)).into_iter().enumerate() {
        match result {
            Err(Error::Panicked {
                method, message, ..
            }) => assert_eq!(
                (at % 10, &*method, &*message),
                (5, "deposit_and_panic", "halfway through a")
            ),
            other => assert!(other.unwrap() <= 36 && at % 10 != 5),
        }
    }
    assert!(matches!(
        wait(bank.balance_or_panic("nobody")),
        Err(Error::Panicked { .. })
    ));
    assert_eq!(local.settled().balance("a"), 36);

    (0..3).for_each(|node| local.stop(node));
    (0..3).for_each(|node| local.start(node));
    assert_eq!(wait(bank.deposit("a", 1)).unwrap(), 37);
    local.settled();
}

#[test]
fn values_that_cannot_be_sent_fail_their_own_call_and_say_whether_it_ran() {
    let local = Local::new(2, &Bank::default());
    let bank = local.cluster().client::<PBank>();
    let huge = "x".repeat(5 << 20);
    assert!(matches!(
        wait(bank.deposit(&huge, 1)),
        Err(Error::InvalidInput { .. })
    ));
    assert!(matches!(
        wait(bank.deposit_for_bytes("a", 5 << 20)),
        Err(Error::ResultLost { .. })
    ));
    let error = wait(bank.deposit_for_shy("a")).unwrap_err();
    assert!(
        matches!(error, Error::ResultLost { .. }) && error.to_string().contains("too shy"),
        "{error}"
    );
    assert_eq!(
        wait(bank.deposit_for_bytes("a", 3 << 20)).unwrap().len(),
        3 << 20
    );
    assert_eq!(wait(bank.deposit(&huge[..3 << 20], 1)).unwrap(), 1);
    assert_eq!(local.settled().balance("a"), 3);

    // Far more than a connection may buffer.
    let lengths = (0..90)
        .map(|_| bank.zeros(1 << 20))
        .map(|reply| async { reply.await.unwrap().len() });
    assert_eq!(wait_all(lengths), [1 << 20; 90]);
}

#[derive(Serialize, Deserialize, Persistent)]
struct Table<K: Ord, V>(BTreeMap<K, V>);

/// serde does not know it.
struct Plain(u8);

#[persistent]
impl<K: Ord, V: Clone> Table<K, V> {
    fn insert(&mut self, key: K, value: V) -> Option<V> {
        self.0.insert(key, value)
    }

    fn remove(&mut self, key: &K) -> Option<V> {
        self.0.remove(key)
    }

    fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.0.get(key).cloned()
    }

    fn keys(&self) -> Vec<K>
    where
        K: Clone,
    {
        self.0.keys().cloned().collect()
    }

    fn is_longer_than(&self, len: &Plain) -> bool {
        self.0.len() > len.0.into()
    }
}

#[test]
fn a_generic_type_is_replicated_with_its_generic_reads() {
    type Handle = PTable<String, Option<u8>>;
    let dir = temp_dir();
    let node = options()
        .bootstrap::<Handle>(&dir, ANY_PORT, &Table(BTreeMap::new()))
        .unwrap();
    let table = cluster([node.address()]).client::<Handle>();
    assert_eq!(wait(table.insert("k".to_owned(), None)).unwrap(), None);
    assert_eq!(wait(table.get("k")).unwrap(), Some(None));
    assert_eq!(wait(table.keys()).unwrap(), ["k"]);
    assert_eq!(wait(table.remove(&"k".to_owned())).unwrap(), Some(None));
    let error = wait(table.is_longer_than(&Plain(0)))
        .unwrap_err()
        .to_string();
    assert!(error.contains("Plain` is not a serde type"), "{error}");
}

#[test]
fn the_ready_made_maps_are_replicated() {
    macro_rules! check {
        ($map:ident) => {
            let dir = temp_dir();
            let node = options()
                .bootstrap::<$map<String, u8>>(&dir, ANY_PORT, &Default::default())
                .unwrap();
            let map = cluster([node.address()]).client::<$map<String, u8>>();
            assert_eq!(wait(map.insert("k".to_owned(), 1)).unwrap(), None);
            assert_eq!(wait(map.insert("l".to_owned(), 2)).unwrap(), None);
            assert_eq!(wait(map.stale().get("k")).unwrap(), Some(1));
            assert_eq!(wait(map.remove(&"k".to_owned())).unwrap(), Some(1));
            assert_eq!(wait(map.len()).unwrap(), 1);
            wait(map.clear()).unwrap();
            assert_eq!(wait(map.get("l")).unwrap(), None);
        };
    }
    check!(PMap);
    check!(PHashMap);
}

#[test]
fn calls_get_through_when_every_round_trip_outlasts_a_heartbeat() {
    let mut local = Local::new(2, &Bank::default());
    let slow = crate::proxy::Faults {
        delay: std::time::Duration::from_millis(70),
        ..Default::default()
    };
    local
        .proxies
        .iter()
        .for_each(|proxy| proxy.set(slow.clone()));
    let bank = local.cluster().client::<PBank>();
    for expected in 1..=2 {
        assert_eq!(wait(bank.deposit("a", 1)).unwrap(), expected);
        assert_eq!(wait(bank.balance("a")).unwrap(), expected);
        // The next leader must also find out what its follower has.
        let leader = local.leader();
        local.stop(leader);
        local.start(leader);
    }
}
