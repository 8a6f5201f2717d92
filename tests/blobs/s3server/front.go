package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
)

// A fault befalls requests of a method whose URI contains Match: so many Times, or all if that is negative.
type fault struct {
	Kind, Method, Match string
	Times               int
}

type request struct {
	Method string `json:"method"`
	URI    string `json:"uri"`
	Fault  string `json:"fault"`
}

type front struct {
	s3                           http.Handler
	bucket, accessKey, secretKey string

	mu       sync.Mutex
	faults   []*fault
	healed   chan struct{} // closing it lets stalled requests go on
	requests []request
}

func (f *front) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if command, ok := strings.CutPrefix(r.URL.Path, "/_control/"); ok {
		f.control(w, r, command)
		return
	}
	if code := f.authenticate(r); code != "" {
		refuse(w, r, http.StatusForbidden, code)
		return
	}
	if hasNewerChecksum(r) {
		refuse(w, r, http.StatusBadRequest, "XAmzContentSHA256Mismatch")
		return
	}
	kind, healed := f.admit(r)
	stall := func() {
		select {
		case <-healed:
		case <-r.Context().Done():
			panic(http.ErrAbortHandler)
		}
	}
	switch kind {
	case "":
		f.s3.ServeHTTP(w, r)
	case "503":
		refuse(w, r, http.StatusServiceUnavailable, "SlowDown")
	case "stall":
		receive(r) // only then is a client's leaving noticed
		stall()
		f.s3.ServeHTTP(w, r)
	case "stall-reply":
		receive(r) // the back end would keep half an object, which S3 never does
		reply := f.record(r)
		stall()
		send(w, reply, reply.Body.Len())
	case "stall-body":
		reply := f.record(r)
		send(w, reply, reply.Body.Len()/2)
		stall()
		_, _ = reply.Body.WriteTo(w)
	case "cut":
		reply := f.record(r)
		send(w, reply, reply.Body.Len()/2)
		panic(http.ErrAbortHandler)
	default:
		panic("unknown fault " + kind)
	}
}

func receive(r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	r.Body = io.NopCloser(bytes.NewReader(body))
}

func (f *front) record(r *http.Request) *httptest.ResponseRecorder {
	reply := httptest.NewRecorder()
	f.s3.ServeHTTP(reply, r)
	return reply
}

// send passes on a reply's head, and the first n bytes of its body.
func send(w http.ResponseWriter, reply *httptest.ResponseRecorder, n int) {
	maps.Copy(w.Header(), reply.Header())
	w.WriteHeader(reply.Code)
	_, _ = w.Write(reply.Body.Next(n))
	_ = http.NewResponseController(w).Flush()
}

func refuse(w http.ResponseWriter, r *http.Request, status int, code string) {
	_, _ = io.Copy(io.Discard, r.Body)
	w.WriteHeader(status)
	_, _ = fmt.Fprintf(w, "<Error><Code>%s</Code><Message>refused</Message></Error>", code)
}

// admit logs a request, and returns the kind of fault that befalls it.
func (f *front) admit(r *http.Request) (kind string, healed <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, fault := range f.faults {
		if fault.Times != 0 && fault.Method == r.Method && strings.Contains(r.RequestURI, fault.Match) {
			fault.Times--
			kind = fault.Kind
			break
		}
	}
	f.requests = append(f.requests, request{r.Method, r.RequestURI, kind})
	return kind, f.healed
}

func (f *front) control(w http.ResponseWriter, r *http.Request, command string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch command {
	case "fault":
		added := &fault{}
		if err := json.NewDecoder(r.Body).Decode(added); err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		f.faults = append(f.faults, added)
	case "heal":
		close(f.healed)
		f.faults, f.healed = nil, make(chan struct{})
	case "requests":
		_ = json.NewEncoder(w).Encode(f.requests)
	case "uploads":
		_, _ = f.record(httptest.NewRequest(http.MethodGet, "/"+f.bucket+"?uploads", nil)).Body.WriteTo(w)
	default:
		http.NotFound(w, r)
	}
}

// hasNewerChecksum finds what Ceph-based servers reject.
func hasNewerChecksum(r *http.Request) bool {
	for name := range r.Header {
		if name = strings.ToLower(name); name == "x-amz-trailer" || strings.HasPrefix(name, "x-amz-") && strings.Contains(name, "checksum") {
			return true
		}
	}
	return strings.HasSuffix(r.Header.Get("X-Amz-Content-Sha256"), "-TRAILER")
}

var authorization = regexp.MustCompile(`Credential=([^/]+)/\d+/([^/]+)/s3/aws4_request, ?SignedHeaders=([^,]+),`)

// authenticate signs the request again, and returns S3's error code if the result differs.
func (f *front) authenticate(r *http.Request) string {
	claimed := authorization.FindStringSubmatch(r.Header.Get("Authorization"))
	when, err := time.Parse("20060102T150405Z", r.Header.Get("X-Amz-Date"))
	if claimed == nil || err != nil {
		return "AccessDenied"
	}
	if claimed[1] != f.accessKey {
		return "InvalidAccessKeyId"
	}
	again := r.Clone(r.Context())
	again.Header = http.Header{}
	if !strings.Contains(claimed[3], "content-length") {
		again.ContentLength = 0 // or the signer would add it
	}
	for name := range strings.SplitSeq(claimed[3], ";") {
		if name != "host" && name != "content-length" {
			again.Header[http.CanonicalHeaderKey(name)] = r.Header.Values(name)
		}
	}
	err = v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true }).SignHTTP(r.Context(),
		aws.Credentials{AccessKeyID: f.accessKey, SecretAccessKey: f.secretKey},
		again, r.Header.Get("X-Amz-Content-Sha256"), "s3", claimed[2], when)
	if err != nil || again.Header.Get("Authorization") != r.Header.Get("Authorization") {
		return "SignatureDoesNotMatch"
	}
	return ""
}
