// Package backup keeps a site's backups in a folder, and gives them back.
//
// A run is one backup. A chain is a full run and the incremental runs after it. Each run
// writes one part, and a chain's parts, joined in order, are a Data.fs. The folder is a
// repozo repository with some more files, which repozo ignores. NAME is a run's time in UTC:
//
//	NAME.fs        the part of a full run
//	NAME.deltafs   the part of an incremental run
//	NAME.dat       repozo's list of a chain's parts, named after the full run
//	NAME.blobs     the blobs of a run, a line each: oid, tid, size, SHA-256
//	blobs/         the blobs of all chains, in ZODB's bushy layout
//	manifest.json  the chains and runs; see Manifest
//	offsets/       where each object's last record is in the newest chain; no restore needs it
//	unfinished/    the files of a run that is under way, or was killed
//	*.lock         empty files to lock
//
// A part never changes once it has its name, and gets that name only when it and its blobs
// are on disk. Only what the manifest lists is a backup.
//
// The state at the end of each run is exact. Between commits it is exact from Run.ExactFrom on:
// before that, pruning or pack took revisions that no run had saved.
//
// To follow a run, read Backup.Run. To read a folder, start with Open.
package backup
