package edit

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"pgjsonb-storaged/codec/internal/jsontape"
)

// Strings that no record holds.
var (
	probeText = rand.Text()
	sameText  = rand.Text() // stands in for @same
)

// removal is the value that takes a key or an element away.
type removal struct{}

func planChange(source Encoded, path []string, text []byte) (*change, error) {
	var value any = removal{}
	var err error
	if text != nil {
		value, err = readUserJSON(text)
		if err != nil {
			return nil, fmt.Errorf("value is not valid JSON: %w", err)
		}
	} else if len(path) == 0 {
		return nil, errors.New("the whole state cannot be removed: name a path in it")
	}
	c := &change{class: source.Class, path: path, removed: -1}
	c.old, err = readJSON(source.State)
	if err != nil {
		return nil, err
	}
	c.wanted, err = withValue(c.old, path, 0, value)
	if err != nil {
		return nil, err
	}
	var parent any
	old, exists := c.old, true
	for _, step := range path {
		parent = old
		old, exists = lookUp(parent, step)
	}
	c.replaces = exists && text != nil
	if array, ok := parent.([]any); ok && text == nil {
		c.removed, _ = arrayIndex(array, path[len(path)-1])
	}
	if changesOnlyDerived(c.old, c.wanted) {
		return nil, errors.New("the @dt of a Zope DateTime is derived, so changing it has no effect: edit its @s")
	}
	return c, nil
}

func readJSON(text []byte) (value any, err error) {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	err = decoder.Decode(&value)
	return value, err
}

// readUserJSON parses JSON, and refuses what encoding/json would silently change:
// invalid UTF-8, a repeated key, a lone surrogate.
func readUserJSON(text []byte) (any, error) {
	if !utf8.Valid(text) {
		return nil, errors.New("it is not UTF-8")
	}
	if err := json.Unmarshal(text, new(json.RawMessage)); err != nil {
		return nil, err
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	if err := checkKeys(decoder); err != nil {
		return nil, err
	}
	value, err := readJSON(text)
	written := bytes.Count(text, []byte("\ufffd")) + bytes.Count(bytes.ToLower(text), []byte(`\ufffd`))
	if bytes.Count(jsonText(value), []byte("\ufffd")) > written {
		return nil, errors.New("it holds a lone surrogate: write that with @str")
	}
	return value, err
}

func checkKeys(decoder *json.Decoder) error {
	opening, err := decoder.Token()
	if _, nested := opening.(json.Delim); !nested {
		return err
	}
	for seen := map[json.Token]bool{}; decoder.More(); {
		if opening == json.Delim('{') {
			key, err := decoder.Token()
			if err != nil {
				return err
			}
			if seen[key] {
				return fmt.Errorf("it has the key %q twice", key)
			}
			seen[key] = true
		}
		if err := checkKeys(decoder); err != nil {
			return err
		}
	}
	_, err = decoder.Token()
	return err
}

func jsonText(value any) []byte {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(value) // what was decoded can be encoded
	return bytes.TrimSpace(text.Bytes())
}

func pathText(path []string) string {
	if len(path) == 0 {
		return "the state"
	}
	return string(jsonText(path))
}

// arrayIndex returns the index that a step names, and whether it exists. A
// negative step counts from the end.
func arrayIndex(array []any, step string) (int, bool) {
	i, err := strconv.Atoi(step)
	if i < 0 {
		i += len(array)
	}
	return i, err == nil && i >= 0 && i < len(array)
}

func lookUp(parent any, step string) (value any, exists bool) {
	switch parent := parent.(type) {
	case map[string]any:
		value, exists = parent[step]
	case []any:
		if i, ok := arrayIndex(parent, step); ok {
			return parent[i], true
		}
	}
	return value, exists
}

// withValue returns a copy of parent that has the value at path[at:].
func withValue(parent any, path []string, at int, value any) (any, error) {
	if at == len(path) {
		return value, nil
	}
	step := path[at]
	old, exists := lookUp(parent, step)
	adds := at == len(path)-1 && value != removal{} && utf8.ValidString(step)
	missing := func(why string, args ...any) error {
		return fmt.Errorf("path %s does not exist: %s %s", pathText(path), pathText(path[:at]), fmt.Sprintf(why, args...))
	}
	var err error
	if exists {
		value, err = withValue(old, path, at+1, value)
		if err != nil {
			return nil, err
		}
	}
	switch parent := parent.(type) {
	case map[string]any:
		if !exists && !adds {
			return nil, missing("has no key %q", step)
		}
		object := maps.Clone(parent)
		object[step] = value
		if value == (removal{}) {
			delete(object, step)
		}
		return object, nil
	case []any:
		array := slices.Clone(parent)
		switch i, _ := arrayIndex(array, step); {
		case adds && step == "-":
			array = append(array, value)
		case !exists:
			return nil, missing("is an array of %d, with no element %q", len(array), step)
		case value == removal{}:
			array = slices.Delete(array, i, i+1)
		default:
			array[i] = value
		}
		return array, nil
	}
	return nil, missing("is neither an object nor an array")
}

// withoutSame replaces each @same with sameText, because @same cannot be pickled
// without a layout.
func withoutSame(value any) any {
	switch value := value.(type) {
	case map[string]any:
		if len(value) == 1 && value["@same"] == true {
			return sameText
		}
		object := make(map[string]any, len(value))
		for key, member := range value {
			object[key] = withoutSame(member)
		}
		return object
	case []any:
		array := make([]any, len(value))
		for i, item := range value {
			array[i] = withoutSame(item)
		}
		return array
	}
	return value
}

func isZopeDateTime(object map[string]any) bool {
	class, _ := object["@cls"].([]any)
	return len(class) == 2 && class[1] == "DateTime" && (class[0] == "DateTime.DateTime" || class[0] == "DateTime")
}

// changesOnlyDerived reports whether some DateTime differs in its @dt alone.
func changesOnlyDerived(old, wanted any) bool {
	switch old := old.(type) {
	case map[string]any:
		object, _ := wanted.(map[string]any)
		if isZopeDateTime(old) && sameJSON(old, object) {
			instant, has := object["@dt"]
			return has && !sameJSON(old["@dt"], instant)
		}
		for key, member := range object {
			if changesOnlyDerived(old[key], member) {
				return true
			}
		}
	case []any:
		array, _ := wanted.([]any)
		for i := range min(len(old), len(array)) {
			if changesOnlyDerived(old[i], array[i]) {
				return true
			}
		}
	}
	return false
}

func sameJSON(a, b any) bool {
	_, _, differs := difference(a, b)
	return !differs
}

// difference finds where two states differ in more than spelling. It returns
// the path from there upwards, and what stored has there.
func difference(wanted, stored any) (path []string, found any, differs bool) {
	switch a := canonical(wanted).(type) {
	case map[string]any:
		b, ok := canonical(stored).(map[string]any)
		keys := slices.Sorted(maps.Keys(a))
		if !ok || !slices.Equal(keys, slices.Sorted(maps.Keys(b))) {
			return nil, stored, true
		}
		for _, key := range keys {
			path, found, differs = difference(a[key], b[key])
			if differs {
				return append(path, key), found, true
			}
		}
	case []any:
		b, ok := stored.([]any)
		if !ok || len(a) != len(b) {
			return nil, stored, true
		}
		for i := range a {
			path, found, differs = difference(a[i], b[i])
			if differs {
				return append(path, strconv.Itoa(i)), found, true
			}
		}
	default:
		return nil, stored, a != canonical(stored)
	}
	return nil, nil, false
}

// canonical gives one spelling to the values that have several.
func canonical(value any) any {
	switch v := value.(type) {
	case json.Number:
		if f, err := v.Float64(); err == nil && strings.ContainsAny(string(v), ".eE") {
			return f
		} else if v == "-0" {
			return json.Number("0")
		}
	case map[string]any:
		if digits, ok := v["@bi"].(string); ok && len(v) == 1 {
			return json.Number(digits)
		}
		if pairs, ok := v["@d"].([]any); ok && len(v) == 1 {
			if object := plainObject(pairs); object != nil {
				return object
			}
		}
		if body, ok := v["@reduce"].(map[string]any); ok && len(v) == 1 {
			return map[string]any{"@reduce": withoutEmpty(body, "appends", "items")}
		}
		if v["@cls"] != nil {
			v = withoutEmpty(v, "@appends", "@items")
			if isZopeDateTime(v) {
				delete(v, "@dt")
			}
			return v
		}
	}
	return value
}

func withoutEmpty(object map[string]any, keys ...string) map[string]any {
	object = maps.Clone(object)
	for _, key := range keys {
		if array, ok := object[key].([]any); ok && len(array) == 0 {
			delete(object, key)
		}
	}
	return object
}

// plainObject returns nil if the pairs need @d.
func plainObject(pairs []any) map[string]any {
	object := map[string]any{}
	for i, item := range pairs {
		pair, _ := item.([]any)
		if len(pair) != 2 {
			return nil
		}
		key, ok := pair[0].(string)
		object[key] = pair[1]
		if !ok || jsontape.MarkerOf([]byte(key)) != jsontape.NoMarker || len(object) <= i {
			return nil
		}
	}
	return object
}
