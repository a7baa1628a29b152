//! What a key can hold, and what the keyspace needs to know about each kind.

/// A value being taken apart. Each step frees about one allocation.
pub type Remains = Box<dyn Iterator<Item = ()> + Send>;

/// Any kind of value other than a string. It is at most 16 bytes, and boxes the rest.
pub trait Collection: Clone + Send + 'static {
    /// True when the key should go, as a list's does with its last element.
    fn is_spent(&self) -> bool;

    /// The name that OBJECT ENCODING gives.
    fn encoding(&self) -> &'static str;

    /// About how many allocations dropping it frees. Takes constant time.
    fn allocations(&self) -> usize;

    /// Its bytes on the heap, estimated from up to `samples` elements.
    fn memory_usage(&self, samples: usize) -> usize;

    fn into_remains(self) -> Remains;
}

/// The sum of `len` sizes, judged from the first `samples` of them.
pub fn estimate_total(sizes: impl Iterator<Item = usize>, samples: usize, len: usize) -> usize {
    let samples = samples.min(len).max(1);
    (sizes.take(samples).sum::<usize>() as u128 * len as u128 / samples as u128) as usize
}

/// Ties a collection to its variant of [`Value`].
pub trait Stored: Collection + Into<Value> {
    const KIND: Kind;
    fn inside(value: &Value) -> Option<&Self>;
    fn inside_mut(value: &mut Value) -> Option<&mut Self>;
}

macro_rules! values {
    ($($variant:ident($collection:ty) = $name:literal,)*) => {
        #[derive(Clone)]
        pub enum Value {
            /// A string that is too long for its key's allocation, or that is edited in place.
            String(Vec<u8>),
            /// A large string that replies share, so that none has to copy it.
            SharedString(Box<bytes::Bytes>),
            $($variant($collection),)*
        }

        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Kind {
            String,
            $($variant,)*
        }

        impl Kind {
            /// The name that TYPE gives.
            pub fn name(self) -> &'static str {
                match self {
                    Self::String => "string",
                    $(Self::$variant => $name,)*
                }
            }
        }

        impl Value {
            pub fn kind(&self) -> Kind {
                match self {
                    Self::String(_) | Self::SharedString(_) => Kind::String,
                    $(Self::$variant(_) => Kind::$variant,)*
                }
            }

            pub fn encoding(&self) -> &'static str {
                match self {
                    Self::String(_) | Self::SharedString(_) => "raw",
                    $(Self::$variant(value) => value.encoding(),)*
                }
            }

            pub fn allocations(&self) -> usize {
                match self {
                    Self::String(_) | Self::SharedString(_) => 1,
                    $(Self::$variant(value) => value.allocations(),)*
                }
            }

            pub fn memory_usage(&self, samples: usize) -> usize {
                match self {
                    Self::String(bytes) => bytes.capacity(),
                    Self::SharedString(bytes) => bytes.len(),
                    $(Self::$variant(value) => value.memory_usage(samples),)*
                }
            }

            pub fn into_remains(self) -> Remains {
                match self {
                    Self::String(_) | Self::SharedString(_) => Box::new(std::iter::once(self).map(drop)),
                    $(Self::$variant(value) => value.into_remains(),)*
                }
            }
        }

        $(
            impl From<$collection> for Value {
                fn from(value: $collection) -> Self {
                    Self::$variant(value)
                }
            }

            impl Stored for $collection {
                const KIND: Kind = Kind::$variant;

                #[inline]
                fn inside(value: &Value) -> Option<&Self> {
                    if let Value::$variant(inner) = value { Some(inner) } else { None }
                }

                #[inline]
                fn inside_mut(value: &mut Value) -> Option<&mut Self> {
                    if let Value::$variant(inner) = value { Some(inner) } else { None }
                }
            }
        )*
    };
}

values! {
    List(super::list::List) = "list",
    Set(super::set::Set) = "set",
    Hash(super::hash::Hash) = "hash",
    SortedSet(super::sorted_set::SortedSet) = "zset",
    Stream(super::stream::Stream) = "stream",
    Bloom(super::bloom::Bloom) = "MBbloom--",
}

impl Value {
    /// From this size on, sharing a string with a reply costs less than copying it.
    pub const MIN_SHARED_BYTES: usize = 16 * 1024;

    /// A string that is set whole, and so more likely to be read than edited.
    pub fn string(bytes: Vec<u8>) -> Self {
        match bytes.len() {
            ..Self::MIN_SHARED_BYTES => Self::String(bytes),
            _ => Self::SharedString(Box::new(bytes.into())),
        }
    }
}

// Every key that holds a collection pays for this.
const _: () = assert!(size_of::<Value>() == 24);
