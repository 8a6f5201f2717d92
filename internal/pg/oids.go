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
