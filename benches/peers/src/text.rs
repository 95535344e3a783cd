//! BM25's top 10 on one thread, beside tantivy. Both analyse the query and return ids and scores.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use clewdb::{Collection, DocId, Document, Node, Query, Schema, limits};
use serde::Deserialize;
use tantivy::collector::TopDocs;
use tantivy::columnar::Column;
use tantivy::query::BooleanQuery;
use tantivy::schema::{FAST, Field, IndexRecordOption, TextFieldIndexing, TextOptions};
use tantivy::tokenizer::{
    AsciiFoldingFilter, Language, LowerCaser, SimpleTokenizer, Stemmer, StopWordFilter,
    TextAnalyzer,
};
use tantivy::{Index, Searcher, Term, doc};

use crate::Run;
use crate::results::Better::{Higher, Lower};
use crate::results::{OURS, Results};

const K: usize = 10;
const SPELL: Duration = Duration::from_secs(1);
/// ClewDB merges its segments when writes pause. tantivy is made to as part of its loading.
const REST: Duration = Duration::from_secs(2);
/// The engines' analysers differ a little, and tantivy rounds the lengths of documents.
const LEAST_AGREEMENT: f64 = 0.9;

#[derive(Args)]
pub struct Suite {
    #[command(flatten)]
    run: Run,
    /// NAME CORPUS.jsonl QUERIES.jsonl, for each data set
    #[arg(long, num_args = 3, required = true)]
    set: Vec<PathBuf>,
}

impl Suite {
    pub async fn run(self) -> Result<()> {
        let mut results = Results::default();
        for [name, corpus, queries] in self.set.as_chunks().0 {
            let (corpus, queries) = (read_texts(corpus)?, read_texts(queries)?);
            for _ in 0..self.run.rounds {
                let scratch = tempfile::tempdir_in(&self.run.out)?;
                let name = name.display().to_string();
                round(&name, scratch.path(), &corpus, &queries, &mut results).await?;
            }
        }
        results.save(&self.run.out, "text")
    }
}

fn read_texts(file: &Path) -> Result<Vec<String>> {
    #[derive(Deserialize)]
    struct Row {
        #[serde(default)]
        title: String,
        text: String,
    }
    let lines = std::fs::read_to_string(file).with_context(|| file.display().to_string())?;
    let rows = lines.lines().map(serde_json::from_str::<Row>);
    rows.map(|row| Ok(row.map(|Row { title, text }| format!("{title} {text}"))?)).collect()
}

async fn round(
    name: &str,
    scratch: &Path,
    corpus: &[String],
    queries: &[String],
    results: &mut Results,
) -> Result<()> {
    let (loading, searching) = (format!("{name}, seconds to load"), format!("{name}, queries"));
    let fresh = format!("{searching} straight after loading");
    let (node, began) = (Node::open(scratch.join("clewdb")).await?, Instant::now());
    let collection = node.create_collection("texts", Schema::new().text("text")).await?;
    for (texts, first) in corpus.chunks(1000).zip((0_u64..).step_by(1000)) {
        let document = |(text, id): (&String, u64)| Document::new(id).field("text", text.as_str());
        collection.upsert(texts.iter().zip(first..).map(document)).await?;
    }
    collection.wait_until_indexed().await?;
    results.add(&loading, Lower, OURS, began.elapsed().as_secs_f64());
    let (rate, ours) = time(queries, async |query| rank(&collection, query, K).await).await?;
    results.add(&fresh, Higher, OURS, rate);
    tokio::time::sleep(REST).await;
    let (rate, rested) = time(queries, async |query| rank(&collection, query, K).await).await?;
    ensure!(rested == ours, "merging changed a ranking");
    results.add(&searching, Higher, OURS, rate);
    // Nothing is pruned until a ranking is full, which at this length it hardly ever is.
    for (query, top) in queries.iter().zip(&ours).step_by(3) {
        let all = rank(&collection, query, limits::HITS).await?;
        ensure!(all[..K.min(all.len())] == *top, "pruning changed the ranking of {query:?}");
    }
    node.shutdown().await?;

    let began = Instant::now();
    let mut peer = Tantivy::load(&scratch.join("tantivy"), corpus)?;
    results.add(&loading, Lower, "tantivy", began.elapsed().as_secs_f64());
    let (rate, theirs) = time(queries, async |query| peer.rank(query)).await?;
    results.add(&fresh, Higher, "tantivy", rate);
    results.add(&searching, Higher, "tantivy", rate);

    let pairs = ours.iter().zip(&theirs);
    let shared = pairs.flat_map(|(ours, theirs)| ours.iter().filter(|id| theirs.contains(id)));
    let agreement = shared.count() as f64 / ours.concat().len() as f64;
    results.add(&format!("{name}, share of hits that tantivy has too"), Higher, OURS, agreement);
    ensure!(agreement >= LEAST_AGREEMENT, "the engines disagree on {name}");
    Ok(())
}

/// Queries a second once warm, and the rankings, which must be the same in every pass.
async fn time(
    queries: &[String],
    mut rank: impl AsyncFnMut(&str) -> Result<Vec<u64>>,
) -> Result<(f64, Vec<Vec<u64>>)> {
    let mut rankings = Vec::new();
    for query in queries {
        rankings.push(rank(query).await?);
    }
    let (mut done, began) = (0, Instant::now());
    while began.elapsed() < SPELL {
        for (query, expected) in queries.iter().zip(&rankings) {
            ensure!(rank(query).await? == *expected, "the ranking of {query:?} changed");
        }
        done += queries.len();
    }
    Ok((done as f64 / began.elapsed().as_secs_f64(), rankings))
}

async fn rank(collection: &Collection, text: &str, limit: usize) -> Result<Vec<u64>> {
    let hits = collection.search(Query::new().text(text).limit(limit).with_payload(false)).await?;
    hits.iter().map(|hit| number(&hit.id)).collect()
}

pub fn number(id: &DocId) -> Result<u64> {
    match id {
        DocId::Number(number) => Ok(*number),
        other => anyhow::bail!("nobody stored the id {other}"),
    }
}

/// One segment, with frequencies and no positions, as for the fastest top-k search.
struct Tantivy {
    analyzer: TextAnalyzer,
    field: Field,
    searcher: Searcher,
    ids: Column<u64>,
}

impl Tantivy {
    fn load(directory: &Path, corpus: &[String]) -> Result<Self> {
        // The list that ClewDB uses. tantivy's own is shorter, which leaves it longer postings.
        let stop_words = stop_words::lookup("en")
            .context("no stop words")?
            .iter()
            .map(|word| (*word).to_owned());
        let analyzer = TextAnalyzer::builder(SimpleTokenizer::default())
            .filter(LowerCaser)
            .filter(AsciiFoldingFilter)
            .filter(StopWordFilter::remove(stop_words))
            .filter(Stemmer::new(Language::English))
            .build();
        let indexing = TextFieldIndexing::default().set_tokenizer("english");
        let indexing = indexing.set_index_option(IndexRecordOption::WithFreqs);
        let mut schema = tantivy::schema::Schema::builder();
        let options = TextOptions::default().set_indexing_options(indexing).set_stored();
        let (field, id) =
            (schema.add_text_field("text", options), schema.add_u64_field("id", FAST));

        std::fs::create_dir(directory)?;
        let index = Index::create_in_dir(directory, schema.build())?;
        index.tokenizers().register("english", analyzer.clone());
        let mut writer = index.writer(256 << 20)?;
        for (text, number) in corpus.iter().zip(0_u64..) {
            writer.add_document(doc!(field => text.as_str(), id => number))?;
        }
        writer.commit()?;
        writer.merge(&index.searchable_segment_ids()?).wait()?;
        writer.wait_merging_threads()?;
        let searcher = index.reader()?.searcher();
        let ids = searcher.segment_reader(0).fast_fields().u64("id")?;
        Ok(Self { analyzer, field, searcher, ids })
    }

    fn rank(&mut self, text: &str) -> Result<Vec<u64>> {
        let mut terms = Vec::new();
        let mut add = |token: &tantivy::tokenizer::Token| {
            terms.push(Term::from_field_text(self.field, &token.text));
        };
        self.analyzer.token_stream(text).process(&mut add);
        // ClewDB counts a repeated word once.
        terms.sort_unstable();
        terms.dedup();
        let query = BooleanQuery::new_multiterms_query(terms);
        let top = self.searcher.search(&query, &TopDocs::with_limit(K).order_by_score())?;
        top.iter().map(|(_, at)| self.ids.first(at.doc_id).context("a hit has no id")).collect()
    }
}
