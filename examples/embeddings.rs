//! A view keeps an embedding of each help article, and questions are answered by meaning, though
//! they share few words with their answers. The first run downloads the model, which is 90 MB.
//!
//!     cargo run --example embeddings --features embed

use freshetdb::{Database, Result};

const SCHEMA: &str = "
    CREATE TABLE articles (id INTEGER PRIMARY KEY, body TEXT);
    CREATE MATERIALIZED VIEW meanings AS SELECT id, body, EMBED(body) AS vector FROM articles;
    INSERT INTO articles VALUES
        (1, 'Reset your password from the account page.'),
        (2, 'Parcels are delivered within three working days.'),
        (3, 'Return an item within a month for a full refund.'),
        (4, 'Our shops open at nine and close at six.')";

/// Prints the article that is nearest in meaning, and gives its id.
fn answer(db: &Database, question: &str) -> Result<i64> {
    let nearest = "SELECT id, body, vector <=> EMBED($1) AS distance
                   FROM meanings ORDER BY distance LIMIT 1";
    let (id, body, distance): (i64, String, f64) = db.query_one(nearest, (question,))?;
    println!("{question}\n    {body} (distance {distance:.2})");
    Ok(id)
}

fn main() -> Result<()> {
    let db = Database::open("memory://")?;
    db.execute_script(SCHEMA)?;
    assert_eq!(answer(&db, "I cannot log in")?, 1);
    assert_eq!(answer(&db, "How long does shipping take?")?, 2);
    assert_eq!(answer(&db, "Can I get my money back?")?, 3);

    println!("\nOne article is added, one rewritten and one deleted. The view follows.\n");
    db.execute_script(
        "INSERT INTO articles VALUES (5, 'Forgotten passwords are recovered by email.');
         UPDATE articles SET body = 'We accept credit cards and bank transfers.' WHERE id = 4;
         DELETE FROM articles WHERE id = 1",
    )?;
    assert_eq!(answer(&db, "I cannot log in")?, 5);
    assert_eq!(answer(&db, "How do I pay?")?, 4);

    let (rows, current): (i64, i64) = db.query_one(
        "SELECT count(*), count(*) FILTER (WHERE vector = EMBED(body)) FROM meanings",
        (),
    )?;
    assert_eq!((rows, current), (4, 4));
    db.close()
}
