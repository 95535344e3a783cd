use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use clewdb_protocol::admin::ActorState;
use clewdb_protocol::{Error, ErrorKind, Result};
use tokio::time::Instant;

use super::*;

#[derive(Default)]
struct Probe {
    held: Vec<Reply<u64>>,
}

enum Message {
    Generation(Reply<u64>),
    Hold(Reply<u64>),
    Fail,
    PanicInTask,
}

impl Worker for Probe {
    type Message = Message;

    async fn handle(&mut self, message: Message, context: &Context<Message>) -> Result<()> {
        match message {
            Message::Generation(reply) => reply.send(context.generation().0),
            Message::Hold(reply) => self.held.push(reply),
            Message::Fail => return Err(Error::invalid("told to fail")),
            Message::PanicInTask => _ = context.spawn(async { panic!("task went wrong") }),
        }
        Ok(())
    }
}

fn deadline() -> Instant {
    Instant::now() + Duration::from_secs(5)
}

async fn probes(strategy: Strategy, names: &[&str]) -> (Tree, Vec<Handle<Message>>) {
    let tree = Tree::start().await.unwrap();
    let branch = tree.root().branch("b", strategy, RestartPolicy::default()).await.unwrap();
    let mut handles = Vec::new();
    for name in names {
        let handle = Handle::new(Capacity { messages: 2, bytes: 100 });
        branch.add(name, &handle, |_| async { Ok(Probe::default()) }).await.unwrap();
        handles.push(handle);
    }
    (tree, handles)
}

/// Time is paused in these tests, so a sleep ends only once every task is idle.
async fn settle() {
    tokio::time::sleep(Duration::from_millis(100)).await;
}

async fn generations(handles: &[Handle<Message>]) -> Vec<u64> {
    settle().await;
    let mut all = Vec::new();
    for handle in handles {
        all.push(handle.call(0, deadline(), Message::Generation).await.unwrap());
    }
    all
}

#[tokio::test(start_paused = true)]
async fn each_strategy_restarts_the_right_children() {
    for (strategy, expected) in
        [(Strategy::OneForOne, [1, 2, 1]), (Strategy::RestForOne, [1, 2, 2])]
    {
        for fault in [Fault::Kill, Fault::Panic] {
            let (tree, handles) = probes(strategy, &["x", "y", "z"]).await;
            tree.inject("b/y", fault).unwrap();
            assert_eq!(generations(&handles).await, expected);
            assert!(tree.status().iter().all(|a| a.state == ActorState::Running && a.crashes == 0));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_killed_supervisor_brings_all_its_children_back() {
    let (tree, handles) = probes(Strategy::RestForOne, &["x", "y"]).await;
    for round in 2..20 {
        tree.inject("b", if round % 2 == 0 { Fault::Kill } else { Fault::Panic }).unwrap();
        assert_eq!(generations(&handles).await, [round, round]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiting_caller_hears_of_a_restart_and_frees_its_permit() {
    let (tree, handles) = probes(Strategy::OneForOne, &["x"]).await;
    let kill = async {
        settle().await;
        tree.inject("b/x", Fault::Kill).unwrap();
    };
    let (outcome, ()) = tokio::join!(handles[0].call(10, deadline(), Message::Hold), kill);
    assert_eq!(outcome.unwrap_err().of_write().kind(), ErrorKind::OutcomeUnknown);
    assert_eq!(handles[0].queued(), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_full_queue_refuses_callers_also_after_the_earlier_ones_gave_up() {
    for (sizes, queued) in [(&[1, 1][..], (2, 2)), (&[1000], (1, 100))] {
        let (_tree, handles) = probes(Strategy::OneForOne, &["x"]).await;
        for &size in sizes {
            let outcome = handles[0].call(size, deadline(), Message::Hold).await;
            assert!(matches!(outcome, Err(CallError::TimedOut(_))));
        }
        let error =
            handles[0].call(1, deadline(), Message::Generation).await.unwrap_err().of_write();
        assert_eq!(error.kind(), ErrorKind::Overloaded);
        assert_eq!(handles[0].queued(), queued);
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_a_task_crashes_its_actor() {
    let (tree, handles) = probes(Strategy::OneForOne, &["x"]).await;
    assert!(handles[0].try_send(0, Message::PanicInTask));
    assert_eq!(generations(&handles).await, [2]);
    let status = &tree.status()[1];
    assert_eq!((status.crashes, status.last_failure.as_deref()), (1, Some("task went wrong")));
}

#[tokio::test(start_paused = true)]
async fn an_actor_that_fails_on_every_start_stops_the_node_with_the_cause() {
    let tree = Tree::start().await.unwrap();
    let branch = tree.root().branch("b", Strategy::OneForOne, Default::default()).await.unwrap();
    let (handle, starts) = (Handle::new(Capacity::messages(1)), Arc::new(AtomicU32::new(0)));
    let counted = Arc::clone(&starts);
    let recover = move |_| {
        let first = counted.fetch_add(1, SeqCst) == 0;
        async move { if first { Ok(Probe::default()) } else { Err(Error::invalid("no disk")) } }
    };
    branch.add("x", &handle, recover).await.unwrap();
    assert!(handle.try_send(0, Message::Fail));

    let cause = tree.stopped().await.unwrap_err();
    assert!(cause.message().contains("b/x failed 9 times in a row: no disk"), "{cause}");
    assert_eq!(starts.load(SeqCst), 27);
    let refusal = handle.call(0, deadline(), Message::Generation).await.unwrap_err().of_read();
    assert!(refusal.message().contains("no disk"), "{refusal}");
}

#[tokio::test(start_paused = true)]
async fn crashes_far_apart_never_escalate() {
    let (_tree, handles) = probes(Strategy::OneForOne, &["x"]).await;
    for _ in 0..50 {
        assert!(handles[0].try_send(0, Message::Fail));
        tokio::time::sleep(Duration::from_secs(11)).await;
    }
    assert_eq!(generations(&handles).await, [51]);
}

#[tokio::test(start_paused = true)]
async fn a_failed_first_start_is_returned_to_whoever_added_the_actor() {
    let tree = Tree::start().await.unwrap();
    let handle = Handle::new(Capacity::messages(1));
    let recover = |_| async { Err::<Probe, _>(Error::invalid("locked")) };
    assert_eq!(tree.root().add("x", &handle, recover).await, Err(Error::invalid("locked")));
    assert_eq!(tree.status(), []);
}

#[tokio::test(start_paused = true)]
async fn shutdown_stops_workers_cleanly_and_drops_all_they_hold() {
    struct Tidy(Arc<AtomicBool>);

    impl Worker for Tidy {
        type Message = ();

        async fn handle(&mut self, (): (), _: &Context<()>) -> Result<()> {
            Ok(())
        }

        async fn stop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }

    let tree = Tree::start().await.unwrap();
    let (handle, stopped) = (Handle::new(Capacity::messages(1)), Arc::new(AtomicBool::new(false)));
    let flag = Arc::clone(&stopped);
    let recover = move |context: Context<()>| {
        let (flag, held) = (Arc::clone(&flag), Arc::clone(&flag));
        context.every(Duration::from_secs(1), move || _ = held.load(SeqCst));
        async { Ok(Tidy(flag)) }
    };
    tree.root().add("x", &handle, recover).await.unwrap();
    tree.shutdown().await.unwrap();
    assert!(stopped.load(SeqCst));
    assert_eq!(Arc::strong_count(&stopped), 1);
    assert_eq!(handle.send(0, deadline(), ()).await.unwrap_err().kind(), ErrorKind::Unavailable);
}
