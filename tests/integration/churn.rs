//! Searches whose candidates change between their steps.

use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use clewdb::{
    Collection, DocId, Document, ErrorKind, Hit, Metric, Mmr, Node, Query, Result, Schema,
};
use clewdb_protocol::blocking;

const DOCUMENTS: u64 = 60;

/// A collection that never has fewer than [`DOCUMENTS`] documents, with consecutive ids.
struct Window {
    collection: Collection,
    first: u64,
}

impl Window {
    /// Runs `test` on a thread whose blocking jobs are ordinary tasks. A search is then sure to wait
    /// for each of its jobs, where a real thread could finish before the search first looks.
    fn test(test: impl AsyncFnOnce(Self) + Send + 'static) {
        let run = async move || {
            let directory = tempfile::tempdir().unwrap();
            let node = Node::open(directory.path()).await.unwrap();
            let schema = Schema::new().vector(1, Metric::L2).text("text");
            let collection = node.create_collection("c", schema).await.unwrap();
            collection.upsert((0..DOCUMENTS).map(document)).await.unwrap();
            blocking::simulate(|| Duration::ZERO);
            test(Self { collection, first: 0 }).await;
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        std::thread::spawn(move || runtime.block_on(run())).join().unwrap();
    }

    /// Adds `step` documents at the far end, and then deletes as many of the best.
    async fn slide(&mut self, step: u64) {
        let end = self.first + DOCUMENTS;
        self.collection.upsert((end..end + step).map(document)).await.unwrap();
        self.collection.delete(self.first..self.first + step).await.unwrap();
        self.first += step;
    }

    /// Runs `work`, and slides the window each time that `work` is woken, before it goes on.
    async fn slide_under<T>(&mut self, step: u64, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            let mut woken = false;
            let turn = std::future::poll_fn(|cx| match std::mem::replace(&mut woken, true) {
                true => Poll::Ready(None),
                false => work.as_mut().poll(cx).map(Some),
            });
            match turn.await {
                Some(outcome) => return outcome,
                None => self.slide(step).await,
            }
        }
    }

    async fn search(&mut self, step: u64, query: &Query) -> Result<Vec<Hit>> {
        let collection = self.collection.clone();
        self.slide_under(step, collection.search(query.clone())).await
    }
}

fn document(id: u64) -> Document {
    Document::new(id).vector([id as f32]).field("text", "maze").field("n", id)
}

/// An exact search is ranked in a blocking job, so it waits between ranking and reading.
fn nearest() -> Query {
    Query::new().vector([0.0]).exact(true)
}

#[test]
fn a_search_whose_candidates_all_change_every_time_fails_and_is_never_short() {
    Window::test(async |mut window| {
        let oldest = Query::new().order_by("n");
        for query in [
            nearest(),
            nearest().text("maze"),
            nearest().mmr(Mmr::new(0.5).candidates(10)).with_payload(false),
            nearest().prefetch(nearest()).with_payload(false),
            Query::new().prefetch(nearest()).prefetch(oldest.clone()),
            Query::new().prefetch(nearest().prefetch(nearest())).with_payload(false),
            Query::new().prefetch(nearest()).order_by_id(),
            oldest,
        ] {
            let outcome = window.search(DOCUMENTS, &query).await;
            let outcome = outcome.map(|hits| hits.len()).map_err(|error| error.kind());
            assert_eq!(outcome, Err(ErrorKind::Unavailable), "{query:?}");
        }
    });
}

#[test]
fn a_search_that_loses_a_few_candidates_every_time_takes_the_next_best() {
    Window::test(async |mut window| {
        for query in [nearest(), nearest().text("maze"), Query::new().order_by("n")] {
            let first = window.first;
            let hits = window.search(2, &query).await.unwrap();
            assert!(window.first > first, "nothing changed under {query:?}");
            let ids: Vec<_> = hits.into_iter().map(|hit| hit.id).collect();
            assert_eq!(
                ids,
                Vec::from_iter((window.first..).take(10).map(DocId::from)),
                "{query:?}"
            );
        }
    });
}

#[test]
fn an_ordered_listing_under_deletes_is_whole_or_fails() {
    Window::test(async |mut window| {
        for (step, expected) in [(2, Ok(10)), (DOCUMENTS, Err(ErrorKind::Unavailable))] {
            let oldest = window.collection.documents().order_by("n").limit(10).into_vec();
            let outcome = window.slide_under(step, oldest).await;
            assert_eq!(outcome.map(|page| page.len()).map_err(|error| error.kind()), expected);
        }
    });
}

#[test]
fn a_request_for_more_than_ever_match_is_answered_under_deletes() {
    Window::test(async |mut window| {
        let varied = nearest().mmr(Mmr::new(0.5)).with_payload(false);
        for query in [nearest(), varied, Query::new().order_by("n")] {
            let first = window.first;
            let hits = window.search(2, &query.clone().limit(100)).await.unwrap();
            // These were there from before the search until after it.
            let mut stayed = (window.first..first + DOCUMENTS).map(DocId::from).peekable();
            assert!(window.first > first && stayed.peek().is_some(), "{query:?}");
            assert!(stayed.all(|id| hits.iter().any(|hit| hit.id == id)), "{query:?}");
        }
        let all = window.collection.documents().order_by("n").into_vec();
        assert!(!window.slide_under(2, all).await.unwrap().is_empty());
    });
}
