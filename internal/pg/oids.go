package pg

import "pgjsonb-storaged/internal/zodb"

// Zoids returns oids as the BIGINTs that stand for them: the same bits, signed.
func Zoids(oids []zodb.OID) []int64 {
	zoids := make([]int64, len(oids))
	for i, oid := range oids {
		zoids[i] = int64(oid)
	}
	return zoids
}

// OIDs is the inverse of Zoids.
func OIDs(zoids []int64) []zodb.OID {
	oids := make([]zodb.OID, len(zoids))
	for i, zoid := range zoids {
		oids[i] = zodb.OID(zoid)
	}
	return oids
}

// A stored oid moves the oid counter past itself, unless it is UncountedOIDs or higher.
// One of those would leave the counter no room before the end of BIGINT.
const (
	UncountedOIDs    = 1<<63 - 1<<48
	UncountedOIDsSQL = "9223090561878065152"
)
