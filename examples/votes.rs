//! Stories ranked by votes. The ranking changes in the same call as the votes, so they always agree.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::Context;
use clap::{Parser, Subcommand};
use pronto::prelude::*;
use serde::{Deserialize, Serialize};

/// A story's number is its place in `stories`.
#[derive(Default, Serialize, Deserialize, Persistent)]
pub struct Board {
    stories: Vec<Story>,
    /// The votes and the number of every story: the most votes first, then the oldest.
    ranking: BTreeSet<(Reverse<usize>, usize)>,
}

#[derive(Serialize, Deserialize, Persistent)]
struct Story {
    title: String,
    voters: BTreeSet<String>,
}

/// One line of the ranking.
#[derive(Debug, PartialEq)]
pub struct Ranked {
    /// The story's number.
    pub story: usize,
    /// How many users voted for it.
    pub votes: usize,
    /// Its title.
    pub title: String,
}

#[persistent]
impl Board {
    /// Adds a story, and returns its number.
    pub fn submit(&mut self, title: String) -> usize {
        let (story, voters) = (self.stories.len(), BTreeSet::new());
        self.stories.push(Story { title, voters });
        self.ranking.insert((Reverse(0), story));
        story
    }

    /// Counts a user's vote, once. Returns the story's votes, or `None` if there is no such story.
    pub fn vote(&mut self, story: usize, user: String) -> Option<usize> {
        let voters = &mut self.stories.get_mut(story)?.voters;
        self.ranking.remove(&(Reverse(voters.len()), story));
        voters.insert(user);
        self.ranking.insert((Reverse(voters.len()), story));
        Some(voters.len())
    }

    /// The first `count` stories of the ranking.
    pub fn top(&self, count: usize) -> Vec<Ranked> {
        let ranked = |&(Reverse(votes), story): &(Reverse<usize>, usize)| Ranked {
            story,
            votes,
            title: self.stories[story].title.clone(),
        };
        self.ranking.iter().take(count).map(ranked).collect()
    }
}

#[derive(Parser)]
#[command(about = "Keeps stories ranked by their votes")]
struct Arguments {
    /// The folder that holds the stories
    #[arg(long, value_name = "DIR")]
    store: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Add a story and print its number
    Submit { title: String },
    /// Vote for a story and print its votes
    Vote { story: usize, user: String },
    /// Print the stories with the most votes
    Top {
        #[arg(default_value_t = 10)]
        count: usize,
    },
}

fn main() -> anyhow::Result<()> {
    let arguments = Arguments::parse();
    let board: PBoard = Store::open(arguments.store)?.get_or_create("board")?;
    match arguments.command {
        Command::Submit { title } => println!("{}", board.submit(title)?),
        Command::Vote { story, user } => {
            let missing = || format!("there is no story {story}");
            println!("{}", board.vote(story, user)?.with_context(missing)?);
        }
        Command::Top { count } => {
            for line in board.top(count)? {
                println!("{:>6}  #{} {}", line.votes, line.story, line.title);
            }
        }
    }
    Ok(())
}
