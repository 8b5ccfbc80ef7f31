//! Works out which types inside a state are stored in an older version, and how to convert them.
//!
//! The decoder converts a value where it sees its type. So a plan is made only if every way to such a
//! value leads through serde's derived code and std's containers, with no buffer in between.

use std::any::TypeId;
use std::io::Read;
use std::marker::PhantomData;

use pronto_codec::{self as codec, Adapter, ArgsReader, Droppable, Step, WRAPPERS};
use serde::Serialize;
use serde::de::{DeserializeOwned, Error as _};

use super::probe::{Probe, Reading};
use super::shape::{Description, Job, Part};
use super::survey::{
    Node, TypeSet, can_share, holders, identity_of, place, reachable, reachable_with,
};
use super::{Identity, Inspector, Persistent, Root, Upgrader, sharing, variant_tally};

/// The version before a type.
#[derive(Clone)]
pub(super) struct Predecessor {
    old: Part,
    step: Step,
    has_own_visitor: fn() -> bool,
    makes_unseen: fn() -> bool,
}

impl Predecessor {
    pub fn of<Old, New>() -> Self
    where
        Old: Persistent + Serialize + DeserializeOwned,
        New: From<Old> + Persistent + Serialize + DeserializeOwned,
    {
        Self {
            old: Part::of(Old::shape),
            step: convert::<Old, New>,
            has_own_visitor: || Probe::<New>::NEW._reading() == Some(Reading::Derived),
            makes_unseen: || {
                let is_tallied = |node: &Node| node.description.jobs.contains(&Job::TallyVariants);
                can_share::<New>() || reachable::<New>().iter().any(is_tallied)
            },
        }
    }
}

/// The new value goes on as bytes, so it is refused unless they give it back exactly.
fn convert<Old, New>(mut stored: &[u8], adapter: &Adapter) -> Result<Vec<u8>, codec::Error>
where
    Old: Persistent + Serialize + DeserializeOwned,
    New: From<Old> + Persistent + Serialize + DeserializeOwned,
{
    let (len, mut bytes) = (stored.len() as u64, Vec::new());
    let new = New::from(read_adapted::<Old>(&mut stored, len, &[], adapter)?);
    let unseen = |value: &New| match adapter.converts_unseen {
        true => sharing(value).map(|sharing| (sharing, variant_tally(value))),
        false => Ok(Default::default()),
    };
    let made = unseen(&new).map_err(codec::Error::custom)?;
    codec::write_state(&new, &mut bytes)?;
    let back: New = ArgsReader::new(&bytes).take_like(&new)?;
    if unseen(&back) != Ok(made) {
        let reason = made.0.refusal();
        let lossy = "a value that `from` made would come back as another; look for untagged variants that read alike";
        return Err(codec::Error::custom(reason.as_deref().unwrap_or(lossy)));
    }
    Ok(bytes)
}

/// Reads a `T` through `adapter`, and checks that no converted value was lost on the way.
pub fn read_adapted<T: Persistent + Serialize + DeserializeOwned>(
    input: &mut dyn Read,
    len: u64,
    droppable: &[Droppable],
    adapter: &Adapter,
) -> Result<T, codec::Error> {
    let read = adapter.read::<T>(input, len, droppable)?;
    if adapter.converts_keys && read.conversions > 1 {
        let kept = Inspector::count(&read.value, &adapter.converted);
        if kept < read.conversions {
            return Err(codec::Error::custom(format_args!(
                "only {kept} of {} converted values are left, so `from` makes equal keys of \
                 different ones; put `version` and `from` on the type that holds the map or set, \
                 and merge them there",
                read.conversions
            )));
        }
    }
    Ok(read.value)
}

/// A type that is stored in an older version.
pub struct Outdated {
    /// Its stored name.
    pub name: &'static str,
    /// The version that is stored.
    pub stored: u32,
    /// The version that this program has.
    pub current: u32,
    id: TypeId,
    type_name: &'static str,
    steps: Vec<Step>,
    has_own_visitor: bool,
    makes_unseen: bool,
}

/// How to read, as some type, an object that is stored with older versions inside it.
pub struct Conversion {
    /// The types as they are stored: below each outdated one is its old version alone.
    nodes: Vec<Node>,
    /// The types to convert.
    pub outdated: Vec<Outdated>,
}

impl Conversion {
    /// Follows the `from` of each type in `T` whose own version `stored` lacks.
    pub fn of<T: Persistent>(stored: &Identity) -> Self {
        let (current, mut outdated) = (super::identity::<T>(), Vec::new());
        let nodes = reachable_with(Part::of(T::shape), |id, description| {
            let Some((found, old)) = trace(id, &description, stored, &current) else {
                return description;
            };
            let as_stored = description.into_stored(found.stored, old);
            outdated.push(found);
            as_stored
        });
        Self { nodes, outdated }
    }

    /// The identity of the objects that it can read.
    pub fn source(&self) -> Identity {
        identity_of(&self.nodes)
    }

    /// Whether the outermost type is itself converted.
    pub fn converts_root(&self) -> bool {
        self.is_outdated(self.nodes[0].id)
    }

    fn is_outdated(&self, id: TypeId) -> bool {
        self.outdated.iter().any(|outdated| outdated.id == id)
    }

    /// What the decoder needs, or why it could miss a value.
    pub fn adapter(&self) -> Result<Adapter, String> {
        let mut adapter = Adapter::default();
        for outdated in &self.outdated {
            let concerned = holders(&self.nodes, |node| node.id == outdated.id);
            let Outdated { name, stored, .. } = outdated;
            if let Some(obstacle) = self.obstacle(outdated, &concerned) {
                return Err(format!(
                    "version {stored} of `{name}` cannot be converted inside {obstacle}; put \
                     `version` and `from` on the type around it, and convert it there"
                ));
            }
            let forms = self.stored_as(outdated.id);
            for Node {
                id, description, ..
            } in &self.nodes
            {
                let first_is_in = |set: &TypeSet| {
                    description
                        .parts
                        .first()
                        .is_some_and(|part| set.contains(&part.id))
                };
                if *id == outdated.id && first_is_in(&forms) {
                    return Err(format!(
                        "the old version of `{name}` is only a wrapper of the new"
                    ));
                } else if forms.contains(id) {
                    adapter.steps.insert(*id, outdated.steps.clone());
                } else if description.is_library(&["Option"]) && first_is_in(&forms) {
                    adapter.steps_in_options.insert(*id, outdated.steps.clone());
                }
                adapter.converts_keys |= description.is_library(KEYED) && first_is_in(&concerned);
            }
            adapter.converted.push(outdated.id);
            adapter.converts_faceless |= !outdated.has_own_visitor;
            adapter.converts_unseen |= outdated.makes_unseen;
        }
        for Node { description, .. } in &self.nodes {
            adapter.examined.push(description.type_name);
            adapter.droppable.extend(&description.dropped);
        }
        adapter.examined.sort_by_key(|name| usize::MAX - name.len());
        Ok(adapter)
    }

    /// A place on the way to `outdated` in which the decoder would not see it.
    fn obstacle(&self, outdated: &Outdated, concerned: &TypeSet) -> Option<String> {
        self.nodes.iter().find_map(|node| {
            let Description { base, parts, .. } = &node.description;
            if node.description.is_library(&["Foreign"]) {
                let mut after = node.description.type_name.split(outdated.type_name).skip(1);
                let is_named = after.any(|rest| rest.starts_with(['>', ',', ')', ']', ';']));
                return is_named.then(|| format!("the foreign type in {}", place(node.field)));
            }
            let mut ways = parts.iter().filter(|part| concerned.contains(&part.id));
            ways.clone().next()?;
            if node.description.is_buffered {
                return Some(format!("`{base}`, which is tagged or untagged"));
            } else if node.description.is_read_by_hand() {
                return Some(format!("`{base}`, which has deserializing code of its own"));
            }
            let way = ways.find(|part| part.is_flattened || part.by_hand)?;
            Some(match way.by_hand {
                true => format!(
                    "{}, which has deserializing code of its own",
                    place(way.field)
                ),
                false => format!("{}, which is flattened", place(way.field)),
            })
        })
    }

    /// The type `id`, and those whose bytes are just the bytes of one.
    fn stored_as(&self, id: TypeId) -> TypeSet {
        let mut forms = TypeSet::from_iter([id]);
        loop {
            let wrapper = self.nodes.iter().find(
                |Node {
                     id, description, ..
                 }| {
                    let wraps = description.is_wrapper || description.is_library(&WRAPPERS);
                    let mut parts = description.parts.iter();
                    wraps && !forms.contains(id) && parts.any(|part| forms.contains(&part.id))
                },
            );
            match wrapper {
                Some(wrapper) => forms.insert(wrapper.id),
                None => return forms,
            };
        }
    }
}

/// The containers whose first part holds their keys.
const KEYED: &[&str] = &[
    "BTreeMap",
    "BTreeSet",
    "HashMap",
    "HashSet",
    "HashTable",
    "IndexMap",
    "IndexSet",
];

/// Finds the one version before `new` that is stored, with the type that reads it.
fn trace(
    id: TypeId,
    new: &Description,
    stored: &Identity,
    current: &Identity,
) -> Option<(Outdated, Part)> {
    let (version, last) = (new.version?, new.predecessor.as_ref()?);
    if stored.has(new.base, version) {
        return None;
    }
    let (mut steps, mut passed, mut found) = (Vec::new(), vec![id], Vec::new());
    let mut next = Some(last.clone());
    while let Some(Predecessor { old, step, .. }) = next.filter(|it| !passed.contains(&it.old.id)) {
        let description = (old.describe)();
        steps.insert(0, step);
        passed.push(old.id);
        let is_renamed = !stored.versions.contains_key(new.base);
        let name = if is_renamed {
            description.base
        } else {
            new.base
        };
        if let Some(version) = description.version.filter(|&it| stored.has(name, it)) {
            found.push((current.has(name, version), version, steps.clone(), old));
        }
        next = description.predecessor;
    }
    // Types can share a name. A stored version that one of them still has is most likely its own.
    if found.len() > 1 {
        found.retain(|(is_still_there, ..)| !is_still_there);
    }
    let [(_, stored, steps, old)] = <[_; 1]>::try_from(found).ok()?;
    let outdated = Outdated {
        name: new.base,
        stored,
        current: version,
        id,
        type_name: new.type_name,
        steps,
        has_own_visitor: (last.has_own_visitor)(),
        makes_unseen: (last.makes_unseen)(),
    };
    Some((outdated, old))
}

impl Inspector<'_> {
    /// How many values of `types` there are in `value`, not counting those inside them.
    fn count<T: Persistent>(value: &T, types: &[TypeId]) -> u64 {
        let wanted = holders(&reachable::<T>(), |node| types.contains(&node.id));
        let mut inspector = Inspector::among(wanted, types.to_vec());
        inspector.visit(value);
        inspector.tally
    }

    /// Counts a value of `T`, if that is one of the types being counted.
    #[inline]
    pub fn counts<T: ?Sized + 'static>(&mut self) -> bool {
        let is_counted = self.counted.contains(&TypeId::of::<T>());
        self.tally += u64::from(is_counted);
        is_counted
    }
}

/// Offers the step between two versions of a root. The inherent `offer` is chosen when both are
/// roots, and that of [`Unrooted`] when they are not.
pub struct RootStep<Old, New>(PhantomData<fn(Old) -> New>);

impl<Old, New> RootStep<Old, New> {
    /// The only value.
    pub const NEW: Self = Self(PhantomData);
}

impl<Old: Root, New: Root + From<Old>> RootStep<Old, New> {
    /// Hands `upgrader` the step.
    pub fn offer<U: Upgrader>(self, upgrader: &mut U) {
        upgrader.step::<Old, New>(New::from);
    }
}

/// The fallback of [`RootStep`]. Such a type is converted as it is decoded.
pub trait Unrooted: Sized {
    /// Offers nothing.
    fn offer<U: Upgrader>(self, _upgrader: &mut U) {}
}

impl<Old, New> Unrooted for RootStep<Old, New> {}
