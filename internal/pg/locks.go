package pg

// The database's advisory locks. The two-key ones share nothing with the commit
// lock, whose key is public.
const (
	// CommitLockSQL must be a statement of its own: one that also read would see the
	// world from before the wait.
	CommitLockSQL = `SELECT pg_advisory_xact_lock(0)`

	// VoteLockSQL is DurableSQL and CommitLockSQL in one. PostgreSQL takes the lock back
	// from a process that is idle for $1 milliseconds. The last column is the wait.
	VoteLockSQL = DurableSQL + `,
       set_config('idle_in_transaction_session_timeout', $1, true), pg_advisory_xact_lock(0), clock_timestamp() - now()`

	// SchemaLockSQL is held while the schema is inspected or changed.
	SchemaLockSQL = `SELECT pg_advisory_xact_lock(0, 1)`

	// PruneLockSQL and TryPruneLockSQL take the right to remove history, for the session.
	PruneLockSQL    = `SELECT pg_advisory_lock(0, 2)`
	TryPruneLockSQL = `SELECT pg_try_advisory_lock(0, 2)`

	// PrefixLockSQL takes the right to change the S3 prefix's marker, for the session.
	PrefixLockSQL = `SELECT pg_advisory_lock(0, 3)`

	// TryPackLockSQL keeps other packs out, for the session.
	TryPackLockSQL = `SELECT pg_try_advisory_lock(0, 4)`

	// ImportLockSQL keeps other imports out, for the session.
	ImportLockSQL = `SELECT pg_advisory_lock(0, 5)`
)
