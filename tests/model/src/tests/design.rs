//! With every safeguard on, no state breaks a property, and every witness is reached.

macro_rules! holds {
    ($($name:ident),* $(,)?) => {$(
        #[test]
        fn $name() {
            let name = stringify!($name).replace('_', "-");
            let report = crate::check(&name).unwrap();
            assert!(report.failures.is_empty(), "{report}");
            println!("{name}: {report}");
        }
    )*};
}

holds!(
    rivals,
    write_skew,
    atomic_reads,
    checked_key,
    absent,
    snapshot,
    snapshot_crash,
    snapshot_check,
    commit_order,
    causality,
    causal_read,
    transaction,
    phantom,
    forgetting,
    replacement,
    data_loss,
    floors,
);
