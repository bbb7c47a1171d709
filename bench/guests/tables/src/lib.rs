//! Large tables, for the `sql` suite.

use torpor_sdk::prelude::*;

const DIMENSIONS: usize = 768;

const ADD_PEOPLE: &str = "
    WITH RECURSIVE n(i) AS (SELECT ?1 UNION ALL SELECT i + 1 FROM n WHERE i + 1 < ?1 + ?2)
    INSERT INTO people
    SELECT i, printf('person%07d@example.com', i), 'This is a line about person ' || i FROM n";

#[derive(Default, Serialize, Deserialize)]
struct Table {}

#[actor]
impl Table {
    pub fn add_people(&self, ctx: &Context, first: u32, count: u32) -> Result<u64> {
        let sql = ctx.storage().sql();
        Ok(sql.exec(ADD_PEOPLE, [first, count])?.rows_written())
    }

    /// Reads the index, and then the row.
    pub fn about(&self, ctx: &Context, email: String) -> Result<String> {
        let sql = ctx.storage().sql();
        sql.exec("SELECT about FROM people WHERE email = ?", [email])?
            .one()
    }

    pub fn add_chunks(&self, ctx: &Context, first: u32, count: u32) -> Result<u64> {
        let sql = ctx.storage().sql();
        let mut added = 0;
        for id in first..first + count {
            let inserted = sql.exec("INSERT INTO chunks VALUES (?, ?)", (id, embedding(id)))?;
            added += inserted.rows_written();
        }
        Ok(added)
    }

    /// The ten chunks that are nearest to the one with that id, itself included.
    pub fn nearest(&self, ctx: &Context, id: u32) -> Result<Vec<u32>> {
        let select = "SELECT id FROM chunks ORDER BY vec_distance_cosine(embedding, ?) LIMIT 10";
        ctx.storage().sql().exec(select, [embedding(id)])?.to_vec()
    }
}

fn embedding(id: u32) -> Vec<f32> {
    let mut random = fastrand::Rng::with_seed(id.into());
    (0..DIMENSIONS).map(|_| random.f32() - 0.5).collect()
}
