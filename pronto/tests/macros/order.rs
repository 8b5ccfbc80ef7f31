//! The warning about hash order. This crate denies warnings, so each case compiles only if it warns
//! exactly where `#[expect]` says so. `ui/order.rs` has the text.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};

use pronto::Lock;
use pronto::prelude::*;
use serde::{Deserialize, Serialize};

use crate::support::replayed;

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Jobs {
    set: HashSet<u32>,
    other: HashSet<u32>,
    map: HashMap<u32, u32>,
    locked: Lock<HashSet<u32>>,
    groups: BTreeMap<u32, HashSet<u32>>,
    sorted: BTreeSet<u32>,
    list: Vec<u32>,
}

macro_rules! cases {
    ($this:ident; warn { $($loud:ident $noise:block)* } quiet { $($quiet:ident $silence:block)* }) => {
        #[persistent]
        impl Jobs {
            $(#[expect(deprecated)] pub fn $loud(&mut $this) $noise)*
            $(pub fn $quiet(&mut $this) $silence)*

            pub fn through_a_helper(&mut self) -> Option<u32> {
                self.any()
            }

            #[expect(deprecated)]
            fn any(&self) -> Option<u32> {
                self.set.iter().next().copied()
            }

            pub fn only_a_read(&self) -> Vec<u32> {
                self.set.iter().copied().collect()
            }

            #[op(allow_nondeterminism)]
            pub fn excused(&mut self) -> Vec<u32> {
                self.set.drain().collect()
            }
        }
    };
}

cases! {
    self;
    warn {
        iter { self.list.push(*self.set.iter().next().unwrap()); }
        iter_mut { *self.map.iter_mut().last().unwrap().1 = 0; }
        keys { self.list = self.map.keys().copied().collect(); }
        values { self.list.extend(self.map.values()); }
        values_mut { for value in self.map.values_mut() { *value = pronto::random() as u32; } }
        owned_keys { self.list = self.map.clone().into_keys().collect(); }
        owned_values { self.sorted = self.map.clone().into_values().take(1).collect(); }
        owned { _ = self.set.clone().into_iter().min_by_key(|job| job % 2); }
        drain { for job in self.set.drain() { self.list.push(job); } }
        extract_if { self.list = self.set.extract_if(|job| *job > 1).collect(); }
        difference { self.list = self.set.difference(&self.other).copied().collect(); }
        borrowed { for job in &self.set { self.list.push(*job); } }
        borrowed_mutably { for (key, value) in &mut self.map { *value = key + self.list.pop().unwrap(); } }
        taken { for job in std::mem::take(&mut self.set) { self.list.push(job); } }
        local { let jobs = self.set.clone(); for job in jobs { self.list.push(job); } }
        nested { for jobs in self.groups.values() { for job in jobs { self.list.push(*job); } } }
        looked_up { for job in &self.groups[&1] { self.list.push(*job); } }
        guarded { self.list = self.locked.read().iter().copied().collect(); }
        extended { self.list.extend(&self.set); }
        built { self.list = Vec::from_iter(self.set.clone()); }
        chained { self.list = self.sorted.iter().chain(self.set.iter()).copied().collect(); }
        flattened { self.list = self.groups.values().flatten().copied().collect(); }
        flat_mapped { self.list = self.groups.values().flat_map(|jobs| jobs.iter()).copied().collect(); }
        floats { _ = self.set.iter().map(|job| f64::from(*job)).sum::<f64>(); }
        retained { self.set.retain(|job| { self.list.push(*job); false }); }
        in_a_closure { _ = self.groups.get(&1).and_then(|jobs| jobs.iter().next()); }
        loop_in_a_closure { let mut run = || for job in &self.set { self.list.push(*job) }; run(); }
        in_a_macro { _ = format!("{:?}", self.set.iter().next()); }
        settled_later {
            let jobs = Default::default();
            for job in &jobs { self.list.push(Clone::clone(job)); }
            self.set = jobs;
        }
    }
    quiet {
        ordered {
            self.list = self.sorted.iter().chain(self.groups.keys()).copied().collect();
            for job in &self.sorted { self.list.push(*job); }
            for job in VecDeque::from([1]) { self.list.push(job); }
        }
        folded {
            _ = (self.set.iter().filter(|job| **job > 1).count(), self.map.values().max());
            _ = self.set.iter().any(|job| *job > 1) && self.map.keys().all(|key| *key > 1);
            _ = self.set.iter().copied().min().is_some() && self.set.iter().next().is_none();
            _ = self.groups.values().flat_map(|jobs| jobs.iter().copied()).count();
            let total: u32 = self.map.values().sum();
            self.list.push(total);
        }
        gathered {
            self.sorted = self.set.iter().copied().collect();
            self.map = self.set.drain().map(|job| (job, 0)).collect();
            self.sorted.extend(self.map.keys());
            self.other.extend(&self.set);
            self.sorted = BTreeSet::from_iter(self.set.clone());
        }
        then_sorted {
            let mut jobs: Vec<_> = self.set.iter().copied().collect();
            jobs.sort_unstable();
            self.list = jobs;
        }
        each_alone {
            self.map.retain(|key, value| { *value += 1; self.set.contains(key) });
            for value in self.map.values_mut() { *value *= 2; }
        }
        allowed {
            #[allow(deprecated)]
            for job in &self.set { self.sorted.insert(*job); }
            #[expect(deprecated)]
            let _first = self.set.iter().next();
            #[cfg(any())]
            for job in &self.missing { self.list.extend(job.iter()); }
        }
    }
}

/// Has methods with the names that get probes, and other types.
struct Lookalike(u8);

impl Lookalike {
    fn values<T: From<u8>>(&self) -> T {
        self.0.into()
    }

    fn keys(&mut self) -> &mut u8 {
        &mut self.0
    }

    fn extend(&mut self, text: &str) -> &str {
        self.0 += text.len() as u8;
        "extended"
    }
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Awkward<C>(C, Lock<Vec<u8>>);

#[persistent]
impl<C: Clone + IntoIterator<Item = u8>> Awkward<C> {
    pub fn types_that_are_settled_late(&mut self) -> Vec<u8> {
        let (mut before, mut seen) = (None, Vec::new());
        for round in self.0.clone() {
            if let Some(items) = before {
                for item in items {
                    seen.push(item);
                }
            }
            before = Some([round]);
        }
        let mut add = |items| {
            for item in items {
                seen.push(item);
            }
        };
        add([7]);
        let late = seen.iter().copied().collect();
        for item in &late {
            _ = item;
        }
        late
    }

    pub fn closures_capture_what_they_did(&mut self) -> usize {
        let pointer: fn(&[u8]) -> Option<&u8> = |items| items.iter().min_by_key(|it| **it);
        let outlives = {
            let pair = (&[1, 2], 0);
            || pair.0.iter().rev().count()
        };
        let generic = |it: Lookalike| it.values();
        let wide: usize = generic(Lookalike(4));
        outlives() + usize::from(*pointer(&[1]).unwrap()) + wide
    }

    pub fn borrows_and_temporaries_last_as_they_did(&mut self) -> u8 {
        let mut total = 0;
        'rounds: for round in 0..3 {
            self.1.get_mut().push(round);
            for item in self.1.read().iter() {
                total += item;
                if round == 1 {
                    continue 'rounds;
                }
            }
        }
        let mut other = Lookalike(1);
        *other.keys() += other.values::<u8>();
        assert_eq!(other.extend(&String::from("ab")), "extended");
        let Some::<Vec<u8>>(all) = self.0.clone().into_iter().map(Some).collect() else {
            return 0;
        };
        all.iter().for_each(|item| total += item);
        total + other.0 + self.evens().sum::<u8>() + self.measure()("")
    }

    fn measure(&self) -> impl Fn(&str) -> u8 {
        let least: u8 = self.0.clone().into_iter().product();
        move |text| least + text.len() as u8
    }

    fn evens(&self) -> impl Iterator<Item = u8> {
        self.0.clone().into_iter().filter(|item| item % 2 == 0)
    }
}

#[test]
fn probes_change_nothing() {
    replayed(|awkward: &PAwkward<[u8; 2]>| {
        assert_eq!(awkward.types_that_are_settled_late()?, [0, 7]);
        assert_eq!(awkward.closures_capture_what_they_did()?, 7);
        assert_eq!(awkward.borrows_and_temporaries_last_as_they_did()?, 7);
        Ok(())
    });
}

#[test]
fn an_expression_from_a_macro_keeps_its_precedence() {
    #[derive(Default, Serialize, Deserialize, Persistent)]
    struct Plain;

    macro_rules! one_more_than {
        ($total:expr) => {
            #[persistent]
            impl Plain {
                fn total(&mut self) -> u8 {
                    $total + 1
                }
            }
        };
    }
    one_more_than!([1, 2].iter().sum::<u8>());

    replayed(|plain: &PPlain| {
        assert_eq!(plain.total()?, 4);
        Ok(())
    });
}
