//! The one row that declares a command. Routing, COMMAND, HELP, ACL and the docs derive from it.

use super::key_spec::{KeyFinder, KeyFlags, KeySpec};
use crate::acl::Categories;

bitflags::bitflags! {
    /// Up to `ALLOW_BUSY`, these are the flags that COMMAND shows, in its order and by its names.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1 << 0;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const LOADING = 1 << 7;
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        const NO_AUTH = 1 << 13;
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        const MOVABLEKEYS = 1 << 17;
        const ALLOW_BUSY = 1 << 18;
        /// Not a write, but it may add to the log: a script, PUBLISH, PFCOUNT.
        const MAY_REPLICATE = 1 << 19;
        /// Also served in sentinel mode.
        const SENTINEL = 1 << 20;
        /// What follows it in a pipeline must not be parsed or routed until it has run.
        const ENDS_RUN = 1 << 21;
    }
}

impl Flags {
    pub fn shown(self) -> Self {
        self & Self::from_bits_retain((Self::ALLOW_BUSY.bits() << 1) - 1)
    }
}

/// Short names, so that a row fits on a line.
pub mod flags {
    use super::{Flags, KeyFlags};

    macro_rules! short_names {
        ($kind:ident: $($name:ident)*) => {$(pub const $name: $kind = $kind::$name;)*};
    }
    short_names!(Flags: WRITE READONLY DENYOOM ADMIN PUBSUB NOSCRIPT BLOCKING LOADING STALE);
    short_names!(Flags: SKIP_MONITOR SKIP_SLOWLOG FAST NO_AUTH NO_MANDATORY_KEYS NO_ASYNC_LOADING);
    short_names!(Flags: NO_MULTI ALLOW_BUSY MAY_REPLICATE SENTINEL ENDS_RUN);
    short_names!(KeyFlags: RO RW OW RM ACCESS UPDATE INSERT DELETE NOT_KEY INCOMPLETE VARIABLE_FLAGS);
}

/// What a command needs in hand to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    /// The shards of its keys, and none if it has no keys.
    Keys,
    AllShards,
    /// Every shard, with no other unit under way anywhere: it changes what cores decide by.
    Exclusive,
}

/// How to join the replies of a command that may run once for each key, on that key's shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gather {
    /// Each piece replies with an array of one.
    Array,
    Sum,
    Ok,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    Generic,
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
    Bitmap,
    HyperLogLog,
    Geo,
    Bloom,
    PubSub,
    Transactions,
    Scripting,
    Connection,
    Server,
    Cluster,
    Sentinel,
}

impl Group {
    /// Its name in COMMAND DOCS, and the ACL category of its commands.
    pub fn describe(self) -> (&'static str, Categories) {
        match self {
            Self::Generic => ("generic", Categories::KEYSPACE),
            Self::String => ("string", Categories::STRING),
            Self::List => ("list", Categories::LIST),
            Self::Set => ("set", Categories::SET),
            Self::SortedSet => ("sorted-set", Categories::SORTEDSET),
            Self::Hash => ("hash", Categories::HASH),
            Self::Stream => ("stream", Categories::STREAM),
            Self::Bitmap => ("bitmap", Categories::BITMAP),
            Self::HyperLogLog => ("hyperloglog", Categories::HYPERLOGLOG),
            Self::Geo => ("geo", Categories::GEO),
            Self::Bloom => ("bf", Categories::BLOOM),
            Self::PubSub => ("pubsub", Categories::empty()),
            Self::Transactions => ("transactions", Categories::TRANSACTION),
            Self::Scripting => ("scripting", Categories::SCRIPTING),
            Self::Connection => ("connection", Categories::CONNECTION),
            Self::Server => ("server", Categories::empty()),
            Self::Cluster => ("cluster", Categories::empty()),
            Self::Sentinel => ("sentinel", Categories::empty()),
        }
    }

    pub fn of<H>(self, rows: Vec<Row<H>>) -> impl Iterator<Item = Row<H>> {
        rows.into_iter().map(move |mut row| {
            row.spec.group = self;
            row
        })
    }
}

type WordsTest = fn(&[&[u8]]) -> bool;

#[derive(Clone, Debug)]
pub struct Spec {
    /// In lower case. A subcommand's is `container|subcommand`.
    pub name: &'static str,
    /// The number of words, its name included. A negative one is a minimum.
    pub arity: i32,
    pub flags: Flags,
    pub group: Group,
    /// In place of the group's category.
    categories: Option<Categories>,
    pub keys: Vec<KeySpec>,
    finder: Option<KeyFinder>,
    pub reach: Reach,
    /// Widens `reach` for some arguments, such as SORT's BY.
    pub reaches_all_if: Option<WordsTest>,
    pub gather: Option<Gather>,
    pub since: &'static str,
    pub summary: &'static str,
    /// A subcommand's arguments, for HELP.
    pub usage: &'static str,
    /// Hints for cluster clients, separated by spaces.
    pub tips: &'static str,
}

impl Spec {
    #[inline]
    pub fn accepts(&self, words: usize) -> bool {
        let needed = self.arity.unsigned_abs() as usize;
        words == needed || (self.arity < 0 && words > needed)
    }

    /// A subcommand's two lines in HELP.
    pub fn help_lines(&self) -> [String; 2] {
        let name = self.name.rsplit('|').next().unwrap_or_default();
        let syntax = format!("{} {}", name.to_uppercase(), self.usage);
        [syntax.trim_end().into(), format!("    {}", self.summary)]
    }

    pub fn categories(&self) -> Categories {
        let scripting = self.group == Group::Scripting;
        let implied = [
            (self.flags.contains(Flags::WRITE), Categories::WRITE),
            (
                self.flags.contains(Flags::READONLY) && !scripting,
                Categories::READ,
            ),
            (
                self.flags.contains(Flags::ADMIN),
                Categories::ADMIN | Categories::DANGEROUS,
            ),
            (self.flags.contains(Flags::PUBSUB), Categories::PUBSUB),
            (self.flags.contains(Flags::BLOCKING), Categories::BLOCKING),
            (self.flags.contains(Flags::FAST), Categories::FAST),
            (!self.flags.contains(Flags::FAST), Categories::SLOW),
        ];
        let declared = self.categories.unwrap_or(self.group.describe().1);
        let implied = implied.into_iter().filter(|(applies, _)| *applies);
        implied.fold(declared, |all, (_, category)| all | category)
    }

    /// Visits the index and the flags of each key among `words`, which have the right arity.
    /// Of a malformed command it visits those it can: the handler refuses it before any lookup.
    #[inline]
    pub fn find_keys(&self, words: &[&[u8]], mut visit: impl FnMut(usize, KeyFlags)) {
        match self.finder {
            Some(finder) => finder(words, &mut visit),
            None => self
                .keys
                .iter()
                .for_each(|spec| spec.find(words, &mut visit)),
        }
    }

    /// The index of the key, if the command always has exactly one.
    pub fn sole_key(&self) -> Option<usize> {
        match (&self.keys[..], self.flags.contains(Flags::MOVABLEKEYS)) {
            ([spec], false) => spec.sole_key(),
            _ => None,
        }
    }
}

pub struct Row<H> {
    pub spec: Spec,
    pub handler: H,
}

impl<H> Row<H> {
    pub fn new(name: &'static str, arity: i32, handler: H) -> Self {
        let spec = Spec {
            name,
            arity,
            flags: Flags::empty(),
            group: Group::Server,
            categories: None,
            keys: Vec::new(),
            finder: None,
            reach: Reach::Keys,
            reaches_all_if: None,
            gather: None,
            since: "",
            summary: "",
            usage: "",
            tips: "",
        };
        Self { spec, handler }
    }

    pub fn flags(mut self, flags: Flags) -> Self {
        self.spec.flags |= flags;
        self
    }

    /// The ACL categories, where they are not just the group's. Those that flags imply are added.
    pub fn acl(mut self, categories: Categories) -> Self {
        self.spec.categories = Some(categories);
        self
    }

    /// Adds a key spec.
    pub fn keys(mut self, keys: KeySpec) -> Self {
        if keys.is_movable() {
            self.spec.flags |= Flags::MOVABLEKEYS;
        }
        self.spec.keys.push(keys);
        self
    }

    /// Finds the keys, where the specs cannot do it exactly. They remain for COMMAND to show.
    pub fn find_keys_by(mut self, finder: KeyFinder) -> Self {
        self.spec.finder = Some(finder);
        self
    }

    pub fn reach(mut self, reach: Reach) -> Self {
        self.spec.reach = reach;
        self
    }

    pub fn reaches_all_if(mut self, test: WordsTest) -> Self {
        self.spec.reaches_all_if = Some(test);
        self
    }

    /// The command is a series of independent keys, and cannot fail once its arity is right.
    pub fn splits(mut self, gather: Gather) -> Self {
        self.spec.gather = Some(gather);
        self
    }

    /// The Redis version that introduced the command, and what it does.
    pub fn doc(mut self, since: &'static str, summary: &'static str) -> Self {
        (self.spec.since, self.spec.summary) = (since, summary);
        self
    }

    pub fn usage(mut self, usage: &'static str) -> Self {
        self.spec.usage = usage;
        self
    }

    pub fn tips(mut self, tips: &'static str) -> Self {
        self.spec.tips = tips;
        self
    }
}
