use clewdb_protocol::ErrorKind;

use super::*;
use crate::testing::ShiftedTime;

const YEAR_MS: i64 = 365 * 86_400_000;

fn clock() -> (Clock, Arc<ShiftedTime>) {
    let time = Arc::new(ShiftedTime::default());
    (Clock::new(time.clone(), "c", WriterId(1), HybridTime(0)), time)
}

fn ahead(seconds: u64) -> Version {
    let time = HybridTime::at(UnixMillis::now().after(Duration::from_secs(seconds)));
    Version::of(Stamp { time, writer: WriterId(2) })
}

#[test]
fn stamps_rise_while_the_wall_clock_falls() {
    let (clock, time) = clock();
    let first = clock.stamp().unwrap();
    time.set_shift_ms(-3_600_000);
    assert!(clock.stamp().unwrap() > first);
}

#[test]
fn threads_never_share_a_stamp() {
    let (clock, _) = clock();
    let take = || (0..5_000).map(|_| clock.stamp().unwrap()).collect::<Vec<_>>();
    let stamps: std::collections::BTreeSet<_> = std::thread::scope(|scope| {
        let threads = [(); 4].map(|()| scope.spawn(take));
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    assert_eq!(stamps.len(), 20_000);
}

#[test]
fn a_version_past_the_bound_is_refused_and_advances_nothing() {
    let (clock, _) = clock();
    let near = ahead(25);
    clock.observe(near).unwrap();
    assert_eq!(clock.observe(ahead(3_600)).unwrap_err().kind(), ErrorKind::Invalid);
    assert_eq!(clock.latest(), near.time());
    assert!(clock.stamp().unwrap() > near.base);
}

#[test]
fn a_clock_that_jumps_from_its_peers_stops_at_once_and_resumes_when_corrected() {
    for (shift, direction) in [(YEAR_MS, "ahead of"), (-YEAR_MS, "behind")] {
        let (clock, time) = clock();
        [1, 2].map(NodeId).into_iter().for_each(|peer| clock.witness(peer, UnixMillis::now()));
        let before = clock.stamp().unwrap();
        time.set_shift_ms(shift);
        let refusal = clock.stamp().unwrap_err();
        assert!(refusal.message().contains("\"c\"") && refusal.message().contains(direction));
        assert_eq!(clock.expiry_time(), None);
        assert!(clock.observe(ahead(86_400)).is_err());
        assert_eq!(clock.latest(), before.time);
        // It still tells clients the time of its peers, and takes their writes.
        assert!(distance(clock.now(), UnixMillis::now()) < SKEW_BOUND);
        clock.observe(ahead(0)).unwrap();
        time.set_shift_ms(0);
        assert!(clock.stamp().unwrap().time < ahead(1).time());
    }
}

#[test]
fn one_wrong_peer_of_two_stops_nothing() {
    let (clock, _) = clock();
    clock.witness(NodeId(1), ahead(86_400).time().wall());
    assert!(clock.check().is_err());
    clock.witness(NodeId(2), UnixMillis::now());
    assert!(clock.stamp().is_ok() && clock.expiry_time().is_some());
}
