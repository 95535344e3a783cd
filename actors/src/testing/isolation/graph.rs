//! A directed graph with labelled edges, and the paths and cycles in it.

use std::collections::VecDeque;

pub(super) struct Graph {
    edges: Vec<Vec<(usize, &'static str)>>,
}

/// Each node of a path but the last, with the label of the edge that leaves it.
pub(super) type Path = Vec<(usize, &'static str)>;

/// The shortest paths from some nodes to all that they reach.
pub(super) struct Paths {
    reached: Vec<bool>,
    from: Vec<Option<(usize, &'static str)>>,
}

impl Graph {
    pub fn new(nodes: usize) -> Self {
        Self { edges: vec![Vec::new(); nodes] }
    }

    /// An edge from a node to itself is left out.
    pub fn link(&mut self, from: usize, to: usize, label: &'static str) {
        if from != to {
            self.edges[from].push((to, label));
        }
    }

    pub fn paths(&self, sources: impl IntoIterator<Item = usize>) -> Paths {
        let nodes = self.edges.len();
        let mut paths = Paths { reached: vec![false; nodes], from: vec![None; nodes] };
        let mut queue = VecDeque::from_iter(sources);
        queue.iter().for_each(|&source| paths.reached[source] = true);
        while let Some(node) = queue.pop_front() {
            for &(next, label) in &self.edges[node] {
                if !std::mem::replace(&mut paths.reached[next], true) {
                    paths.from[next] = Some((node, label));
                    queue.push_back(next);
                }
            }
        }
        paths
    }

    /// A shortest cycle, if there is any.
    pub fn cycle(&self) -> Option<Path> {
        let mut entering = vec![0_usize; self.edges.len()];
        self.edges.iter().flatten().for_each(|&(to, _)| entering[to] += 1);
        let mut free = Vec::from_iter((0..entering.len()).filter(|&node| entering[node] == 0));
        while let Some(node) = free.pop() {
            for &(next, _) in &self.edges[node] {
                entering[next] -= 1;
                free.extend((entering[next] == 0).then_some(next));
            }
        }
        let through = |node: usize| {
            let paths = self.paths(self.edges[node].iter().map(|&(next, _)| next));
            let mut cycle = paths.to(node)?;
            let &(_, label) = self.edges[node].iter().find(|(next, _)| *next == cycle[0].0)?;
            cycle.insert(0, (node, label));
            Some(cycle)
        };
        let left = (0..entering.len()).filter(|&node| entering[node] > 0);
        left.filter_map(through).min_by_key(Vec::len)
    }
}

impl Paths {
    pub fn to(&self, node: usize) -> Option<Path> {
        let back = std::iter::successors(self.from[node], |&(node, _)| self.from[node]);
        let mut path = self.reached[node].then(|| Vec::from_iter(back))?;
        path.reverse();
        Some(path)
    }
}
