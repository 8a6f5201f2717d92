// Command s3server serves one bucket from a folder, on loopback, behind a front that
// checks signatures and injects faults. It prints its URL, and ends with its input.
// tests/harness/s3.py drives it.
package main

import (
	"fmt"
	"io"
	"log"
	"net/http/httptest"
	"os"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3afero"
)

func main() {
	if len(os.Args) != 5 {
		log.Fatal("usage: s3server FOLDER BUCKET ACCESS-KEY SECRET-KEY")
	}
	if err := serve(os.Args[1], os.Args[2], os.Args[3], os.Args[4]); err != nil {
		log.Fatal(err)
	}
}

func serve(folder, bucket, accessKey, secretKey string) error {
	files, err := s3afero.FsPath(folder, s3afero.FsPathCreateAll)
	if err != nil {
		return err
	}
	backend, err := s3afero.MultiBucket(files)
	if err != nil {
		return err
	}
	if err := backend.CreateBucket(bucket); err != nil {
		return err
	}
	server := httptest.NewServer(&front{
		s3: gofakes3.New(backend).Server(), bucket: bucket, accessKey: accessKey, secretKey: secretKey,
		healed: make(chan struct{}), requests: []request{},
	})
	fmt.Println(server.URL)
	_, err = io.Copy(io.Discard, os.Stdin)
	return err
}
