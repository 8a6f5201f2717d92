package zodb

// ZODB's status characters.
const (
	StatusNormal = ' '
	StatusPacked = 'p' // some of the transaction's records may be gone
)

// Metadata is what a transaction says of itself.
type Metadata struct {
	TID               TID // zero, when beginning one, leaves the choice to the storage
	Status            byte
	User, Description []byte
	Extension         []byte // a pickled dict, or empty
}

// IsBlobClass reports whether records of a class come with a file.
func IsBlobClass(module, name string) bool { return module == "ZODB.blob" && name == "Blob" }
