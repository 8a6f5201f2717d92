package schema

// DefaultIndexes are the indexes that a new database has for its users: by name, what
// follows "ON object_state". The daemon depends on none of them.
var DefaultIndexes = map[string]string{
	"object_state_class_idx": "(class_mod, class_name)",
	"object_state_state_idx": "USING gin (state jsonb_path_ops)",
	"object_state_refs_idx":  "USING gin (refs)",
}
