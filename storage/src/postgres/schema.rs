//! The tables, and how an older set becomes the current one.

use tokio_postgres::{Client, GenericClient};

use super::server::Trouble;
use crate::Error;

/// The format version is how many of these a database has had. A released one is never edited.
const MIGRATIONS: [&str; 1] = ["
    CREATE TABLE soapbridge_format (version integer NOT NULL, secret bytea);
    INSERT INTO soapbridge_format VALUES (0, NULL);

    -- Rows live for moments, so compressing them or moving them out of line would be wasted.
    CREATE TABLE soapbridge_records (key bytea PRIMARY KEY, value bytea NOT NULL)
        WITH (toast_tuple_target = 8160, autovacuum_vacuum_scale_factor = 0.05);
    ALTER TABLE soapbridge_records ALTER value SET STORAGE EXTERNAL;

    CREATE TABLE soapbridge_members (id text PRIMARY KEY, card text NOT NULL, expires timestamptz NOT NULL);

    -- `token` rises with each change of holder; `serial` counts the commits under that token.
    CREATE TABLE soapbridge_leases (name text PRIMARY KEY, holder text, token bigint NOT NULL, serial bigint NOT NULL);
"];

/// Brings the tables up to date. Any number of processes may do this at once.
pub(super) async fn migrate(client: &mut Client, name: &str) -> Result<(), Trouble> {
    // A user with no right to change tables gets this far.
    if version(client, name).await? == MIGRATIONS.len() {
        return Ok(());
    }
    let transaction = client.transaction().await?;
    transaction.batch_execute("SELECT pg_advisory_xact_lock(hashtext('soapbridge'))").await?;
    for (index, migration) in MIGRATIONS.iter().enumerate().skip(version(&transaction, name).await?)
    {
        transaction.batch_execute(migration).await?;
        transaction
            .execute("UPDATE soapbridge_format SET version = $1", &[&(index as i32 + 1)])
            .await?;
    }
    Ok(transaction.commit().await?)
}

/// Zero for a database without the tables.
async fn version(client: &impl GenericClient, name: &str) -> Result<usize, Trouble> {
    // Unlike a look-up by name, a query sees a table that was made while this waited for the lock.
    let exists = "SELECT FROM pg_tables WHERE tablename = 'soapbridge_format' AND schemaname = ANY (current_schemas(false))";
    if client.query(exists, &[]).await?.is_empty() {
        return Ok(0);
    }
    let found: i32 =
        client.query_one("SELECT version FROM soapbridge_format", &[]).await?.try_get(0)?;
    let (found, supported) = (found.cast_unsigned(), MIGRATIONS.len() as u32);
    match found <= supported {
        true => Ok(found as usize),
        false => Err(Error::NewerFormat { path: name.into(), found, supported }.into()),
    }
}
