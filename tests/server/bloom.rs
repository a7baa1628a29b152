//! Bloom filters, with RedisBloom's replies.

use crate::support::*;

#[test]
fn a_filter_is_made_on_first_use() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            BF.EXISTS a x             => 0
            BF.CARD a                 => 0
            BF.INFO a                 => -ERR not found
            BF.ADD a x                => 1
            BF.ADD a x                => 0
            BF.MADD a x y y           => [0, 1, 0]
            BF.MEXISTS a x z          => [1, 0]
            BF.CARD a                 => 2
            BF.INFO a                 => [Capacity, 100, Size, ..., Number of filters, 1, Number of items inserted, 2, Expansion rate, 2]
            BF.INFO a ITEMS           => [2]
            BF.INFO a COLOUR          => -Invalid information value
            TYPE a                    => MBbloom--
            SET b text
            BF.ADD b x                => -WRONGTYPE ...
            BF.CARD b                 => -WRONGTYPE ...
            BF.RESERVE b 0.1 10       => -WRONGTYPE ...
            BF.EXISTS b x             => 0
            "#,
        );
        server.client3().check(
            r#"
            BF.ADD a w                => true
            BF.MEXISTS a w z          => [true, false]
            BF.INFO a FILTERS         => {Number of filters: 1}
            "#,
        );
    });
}

#[test]
fn a_full_filter_grows_unless_it_is_told_not_to() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            BF.RESERVE a 0.001 2 EXPANSION 3     => OK
            BF.RESERVE a 0.001 2                 => -ERR item exists
            BF.MADD a p q r                      => [1, 1, 1]
            BF.INFO a CAPACITY                   => [8]
            BF.MEXISTS a p q r                   => [1, 1, 1]
            BF.INSERT b CAPACITY 2 ERROR 0.001 NONSCALING ITEMS p q r s => [1, 1, -ERR non scaling filter is full]
            BF.ADD b p                           => 0
            BF.ADD b r                           => -ERR non scaling filter is full
            BF.INFO b EXPANSION                  => [nil]
            BF.CARD b                            => 2
            "#,
        );
    });
}

#[test]
fn bad_options_create_nothing() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            BF.RESERVE a x 10                    => -ERR bad error rate
            BF.RESERVE a 1 10                    => -ERR error rate must be in the range (0.000000, 1.000000)
            BF.RESERVE a 0.1 x                   => -ERR bad capacity
            BF.RESERVE a 0.1 1073741825          => -ERR capacity must be in the range [1, 1073741824]
            BF.RESERVE a 1e-300 1073741824       => -ERR Insufficient memory to create filter
            BF.RESERVE a 5e-324 1                => -ERR could not create filter
            BF.RESERVE a 0.1 10 EXPANSION        => -ERR no expansion
            BF.RESERVE a 0.1 10 EXPANSION x      => -ERR bad expansion
            BF.RESERVE a 0.1 10 EXPANSION 32769  => -ERR expansion must be in the range [0, 32768]
            BF.RESERVE a 0.1 10 NONSCALING EXPANSION 2 => -Nonscaling filters cannot expand
            BF.INSERT a NOCREATE ITEMS x         => -ERR not found
            BF.INSERT a CAPACITY 0 ITEMS x       => -Bad capacity
            BF.INSERT a ERROR 2 ITEMS x          => -Bad error rate
            BF.INSERT a EXPANSION -1 ITEMS x     => -Bad expansion
            BF.INSERT a SOON ITEMS x             => -Unknown argument received
            BF.INSERT a NONSCALING ITEMS         => -ERR wrong number of arguments for 'bf.insert' command
            EXISTS a                             => 0
            "#,
        );
    });
}
