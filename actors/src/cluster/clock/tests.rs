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

/// Clocks that all hear each other at once, each off by its number of milliseconds.
fn in_touch(errors_ms: &[i64]) -> Vec<Clock> {
    let clocks: Vec<_> = errors_ms.iter().map(|_| clock()).collect();
    clocks.iter().zip(errors_ms).for_each(|((_, time), &error)| time.set_shift_ms(error));
    for (hearer, (clock, _)) in clocks.iter().enumerate() {
        for (peer, (_, time)) in clocks.iter().enumerate().filter(|(peer, _)| *peer != hearer) {
            clock.witness(NodeId(peer as u64), time.wall());
        }
    }
    clocks.into_iter().map(|(clock, _)| clock).collect()
}

/// How far the clock's stamps are ahead of the machine's time, to a tenth of a second.
fn error_of(clock: &Clock) -> i64 {
    let error_ms = clock.stamp().unwrap().time.wall().0.wrapping_sub(UnixMillis::now().0) as i64;
    (error_ms + 50).div_euclid(100) * 100
}

#[test]
fn clocks_in_touch_agree_and_only_those_that_are_off_report_it() {
    let cases: [(&[i64], i64, &[bool]); 5] = [
        (&[0, 0, 5_000, 0], 0, &[false, false, true, false]),
        (&[0, -5_000, 0], 0, &[false, true, false]),
        (&[0, 300, 0], 300, &[false; 3]),
        (&[0, 800, 0], 200, &[false, true, false]),
        (&[0, 5_000], 0, &[true; 2]),
    ];
    for (errors_ms, agreed_ms, reported) in cases {
        let clocks = in_touch(errors_ms);
        assert!(clocks.iter().all(|clock| error_of(clock) == agreed_ms), "{errors_ms:?}");
        assert_eq!(Vec::from_iter(clocks.iter().map(|it| it.skew().is_some())), reported);
    }
}

#[test]
fn a_node_outside_the_ring_goes_by_the_ring_even_if_that_is_one_node() {
    for error_ms in [-5_000, 5_000] {
        let (clock, time) = clock();
        time.set_shift_ms(error_ms);
        clock.set_voters(NodeId(0), |node| node == NodeId(1));
        clock.witness(NodeId(1), UnixMillis::now());
        assert_eq!(error_of(&clock), 0);
    }
}

#[test]
fn late_readings_count_only_once_they_have_lasted() {
    let (mut peers, at) = (PeerClocks::default(), Duration::from_millis);
    let mut hear = |wall_ms: u64, steady_ms| {
        (1..=2).for_each(|peer| peers.record(NodeId(peer), UnixMillis(wall_ms), at(steady_ms)));
        peers.agreed_time(UnixMillis(100_000 + steady_ms), at(steady_ms)).0 - steady_ms
    };
    assert_eq!(hear(100_000, 0), 100_000);
    // This node stood still for ten seconds, and finds messages that have waited since.
    assert_eq!(hear(101_000, 10_000), 100_000);
    assert_eq!(hear(110_500, 10_500), 100_000);
    assert_eq!(hear(113_000, 13_000), 100_000);
    // The peers' clocks are set back by five seconds.
    assert_eq!(hear(109_000, 14_000), 100_000);
    assert_eq!(hear(112_000, 17_000), 95_000);
    assert_eq!(hear(113_000, 18_000), 95_000);
}

#[test]
fn a_slow_clock_drags_no_node_back_while_a_right_one_is_down() {
    let [right, _down, slow] = in_touch(&[0, 0, -20_000]).try_into().ok().unwrap();
    for error_ms in [0, -20_000] {
        // The right node or the slow one restarts, and hears only the other.
        let ((restarted, time), other) = (clock(), if error_ms == 0 { 2 } else { 0 });
        time.set_shift_ms(error_ms);
        let told = if error_ms == 0 { slow.readings() } else { right.readings() };
        restarted.witness(NodeId(other), UnixMillis(UnixMillis::now().0 - other * 10_000));
        restarted.adopt(told.into_iter().filter(|&(node, _)| node != NodeId(2 - other)));
        assert_eq!(error_of(&restarted), 0);
    }

    let (mut peers, hour) = (PeerClocks::default(), Duration::from_secs(3_600));
    peers.record(NodeId(1), UnixMillis(100_000), Duration::ZERO);
    peers.record(NodeId(2), UnixMillis(80_000).after(hour), hour);
    assert_eq!(peers.agreed_time(UnixMillis(100_000).after(hour), hour).0, 3_700_000);
}
