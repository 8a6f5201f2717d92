// Package pack removes what nobody can ask for any more: old revisions, and
// objects that are out of reach. It runs beside writers, does its work inside
// PostgreSQL, and may be killed at any point.
//
// It first raises the database's pack tid under the commit lock, and only then
// removes what was superseded at or before it. So a vote, which holds that lock,
// can trust all history after the pack tid that it reads.
//
// A pack has these steps:
//
//   - Prune deletes the superseded revisions. A [Pruner] does only this.
//   - Mark finds the unreachable objects, from one snapshot and with no lock. Objects
//     written after the horizon, which is the tid of the pack time, count as roots.
//   - Condemn spares what commits have made reachable since that snapshot, and makes
//     the list final under the commit lock. From then on, votes check against it.
//   - Sweep deletes the condemned objects, in small transactions.
//
// Sets of oids are kept as bitmaps. The row for word w has one bit for each of the
// oids from 64*w to 64*w+63.
package pack
