package zeoproto

import "fmt"

// PickleExtension returns a transaction's extension as ZODB stores it: a pickle
// of protocol 3, or no bytes for an empty one. Sets and instances are kept.
func PickleExtension(extension Dict) ([]byte, error) {
	if len(extension) == 0 {
		return []byte{}, nil
	}
	p := pickler{forStorage: true}
	data, err := p.dump(nil, extension)
	if err != nil {
		return nil, fmt.Errorf("pickle a transaction's extension: %w", err)
	}
	return data, nil
}

// UnpickleExtension reads a stored extension of any protocol. Its []byte values
// alias data.
func UnpickleExtension(data []byte) (Dict, error) {
	if len(data) == 0 {
		return Dict{}, nil
	}
	v, err := unpickle(data)
	if err != nil {
		return nil, fmt.Errorf("read a transaction's extension: %w", err)
	}
	extension, ok := v.(Dict)
	if !ok {
		return nil, fmt.Errorf("read a transaction's extension: it is a %s, not a dict", typeName(v))
	}
	return extension, nil
}
