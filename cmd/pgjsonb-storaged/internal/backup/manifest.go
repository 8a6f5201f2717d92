package backup

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
)

// Format is the version of the folder's format that this build writes, and the newest that it reads.
const Format = 1

const (
	manifestName = "manifest.json"
	blobsName    = "blobs"
	nameLayout   = "2006-01-02-15-04-05" // repozo's
)

// ErrNoBackups is for a folder without a manifest.
var ErrNoBackups = errors.New("holds no backups: it has no " + manifestName)

// A Manifest lists a folder's backups.
type Manifest struct {
	Format int     `json:"format"`
	Chains []Chain `json:"chains"` // oldest first; none until the first run has ended
	// Removing lists the files of chains that are no longer backups, until they and their blobs are gone.
	Removing []string `json:"removing,omitempty"`
}

// A Chain is a full run and the increments after it, all from one timeline of one database.
type Chain struct {
	Database string `json:"database"` // its id
	Epoch    int64  `json:"epoch"`
	Reason   string `json:"reason"` // why it was begun
	Runs     []Run  `json:"runs"`   // oldest first; never empty
	Offsets  []File `json:"offsets,omitempty"`
}

// A Run is one backup that found something new.
type Run struct {
	Time time.Time `json:"time"` // when it began to read
	// Confirmed is when a run last found Last to be the database's last commit. Runs that find nothing new move it.
	Confirmed time.Time `json:"confirmed"`

	// Last is the database's last commit, and the part's last transaction.
	Last zodb.TID `json:"last_tid,string"`
	// ExactFrom is the first tid at which the chain, cut there, is a state that the site had. So is
	// each later tid through Last. If nothing is missing since the run before, it is that run's Last.
	ExactFrom zodb.TID `json:"exact_from_tid,string"`

	HistoryMode    schema.HistoryMode `json:"history_mode"`
	CollectGarbage bool               `json:"collect_garbage"`
	LastOID        zodb.OID           `json:"last_oid,string"` // the highest that was issued

	Part     File   `json:"part"`
	MD5      string `json:"md5"`       // of the part, for repozo
	BlobList File   `json:"blob_list"` // zero if the run has no blobs

	Transactions int64 `json:"transactions"`
	Records      int64 `json:"records"`
	Blobs        int64 `json:"blobs"`
	BlobBytes    int64 `json:"blob_bytes"`
	LostBlobs    int64 `json:"lost_blobs,omitempty"` // blob records whose bytes the database lacked
	OddBlobs     int64 `json:"odd_blobs,omitempty"`  // of Blobs, those whose record has another class than ZODB's Blob

	// The next run uses these to tell what has happened to the database.
	Token   int64     `json:"token,string"` // of the last commit
	PackTID zodb.TID  `json:"pack_tid,string"`
	Packed  time.Time `json:"packed"` // the end of the last pack whose removals the chain has
}

// A File is one file of the folder, as it was written.
type File struct {
	Name   string `json:"name"` // its path in the folder
	Size   int64  `json:"size"`
	SHA256 string `json:"sha256"`
}

// ReadManifest reads a folder's manifest. It takes no lock, so the files may be gone by the time that it returns.
func ReadManifest(dir string) (*Manifest, error) {
	path := filepath.Join(dir, manifestName)
	text, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf("%s %w", dir, ErrNoBackups)
	}
	if err != nil {
		return nil, err
	}
	var m Manifest
	err = json.Unmarshal(text, &m)
	if m.Format > Format { // before the error, since a newer format may have other types
		return nil, fmt.Errorf("%s has format %d, and this build knows %d: upgrade pgjsonb-storaged", path, m.Format, Format)
	}
	if err == nil {
		err = m.validate()
	}
	if err != nil {
		return nil, fmt.Errorf("%s is damaged, or is another program's: %w", path, err)
	}
	return &m, nil
}

var (
	partName  = regexp.MustCompile(`^\d{4}(-\d\d){5}\.(delta)?fs$`)
	otherName = regexp.MustCompile(`^(\d{4}(-\d\d){5}\.(dat|blobs)|offsets/[A-Z0-9]+)$`)
)

// validate makes sure that no name leads out of the folder, and that each chain has a run.
func (m *Manifest) validate() error {
	if m.Format < 1 {
		return errors.New("it names no format")
	}
	names := append([]string{}, m.Removing...)
	for _, chain := range m.Chains {
		if len(chain.Runs) == 0 {
			return errors.New("a chain has no runs")
		}
		for _, run := range chain.Runs {
			if !partName.MatchString(run.Part.Name) {
				return fmt.Errorf("%q is not the name of a part", run.Part.Name)
			}
			if run.BlobList.Name != "" {
				names = append(names, run.BlobList.Name)
			}
		}
		for _, file := range chain.Offsets {
			names = append(names, file.Name)
		}
	}
	for _, name := range names {
		if !partName.MatchString(name) && !otherName.MatchString(name) {
			return fmt.Errorf("%q is not the name of a backup's file", name)
		}
	}
	return nil
}

// Newest returns the last chain, or nil if there is none.
func (m *Manifest) Newest() *Chain {
	if len(m.Chains) == 0 {
		return nil
	}
	return &m.Chains[len(m.Chains)-1]
}

// LastGood returns the time of the last good run, even if that found nothing new. It is zero if there was none.
func (m *Manifest) LastGood() time.Time {
	if chain := m.Newest(); chain != nil {
		return chain.End().Confirmed
	}
	return time.Time{}
}

// Name is that of the chain's full run.
func (c *Chain) Name() string { return c.Runs[0].Name() }

func (c *Chain) lostBlobs() (lost int64) {
	for _, run := range c.Runs {
		lost += run.LostBlobs
	}
	return lost
}

// End returns the chain's last run.
func (c *Chain) End() *Run { return &c.Runs[len(c.Runs)-1] }

// WholeFrom returns the tid from which nothing is missing through the end of Runs[run].
// A database that is restored to there must not offer an earlier moment.
func (c *Chain) WholeFrom(run int) zodb.TID {
	for run > 0 && c.Runs[run].ExactFrom <= c.Runs[run-1].Last {
		run--
	}
	return c.Runs[run].ExactFrom
}

// Name is the run's time as its files are named.
func (r *Run) Name() string { return r.Part.Name[:len(nameLayout)] }
