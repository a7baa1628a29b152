use super::*;
use proptest::prelude::*;
use std::collections::BTreeSet;

const LIMITS: SetLimits = SetLimits {
    integers: 24,
    packed_members: 16,
    packed_member_bytes: 22,
};

fn member() -> impl Strategy<Value = String> {
    prop_oneof![
        30 => (-15..15i64).prop_map(|value| value.to_string()),
        4 => (0..64u32, -1..1i64).prop_map(|(shift, step)| ((i64::MIN >> shift) | step).to_string()),
        1 => "(|01|-0|a|a{30})",
    ]
}

proptest! {
    #![proptest_config(crate::seeded(64))]
    #[test]
    fn behaves_as_a_set(edits in prop::collection::vec((member(), 0..4u8), 1..100)) {
        let (mut set, mut model) = (Set::default(), BTreeSet::new());
        let mut rng = fastrand::Rng::with_seed(1);
        for (member, action) in edits {
            let member = member.into_bytes();
            prop_assert_eq!(set.contains(&member), model.contains(&member));
            if action == 0 {
                prop_assert_eq!(set.remove(&member), model.remove(&member));
            } else {
                prop_assert_eq!(set.insert(&member, LIMITS), model.insert(member));
            }
            prop_assert_eq!(set.len(), model.len());
            prop_assert_eq!(&set.iter().map(|member| member.to_vec()).collect::<BTreeSet<_>>(), &model);
            let drawn = set.random(&mut rng);
            prop_assert!(drawn.map_or(model.is_empty(), |member| model.contains(&*member)));
        }
    }
}

#[test]
fn converts_at_the_limits() {
    let long = "x".repeat(23);
    for (integers, last, encoding) in [
        (23, "-1", "intset"),
        (24, "-1", "hashtable"),
        (15, "x", "listpack"),
        (16, "x", "hashtable"),
        (1, &long, "hashtable"),
    ] {
        let mut set = Set::default();
        for member in (0..integers).map(|value| value.to_string()) {
            set.insert(member.as_bytes(), LIMITS);
        }
        set.insert(last.as_bytes(), LIMITS);
        assert_eq!(set.encoding(), encoding, "{integers} integers and {last}");
    }
}
