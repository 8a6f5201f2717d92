package embedded

import (
	"fmt"
	"os"
	"runtime"
)

// A build is one release of PostgreSQL for one platform, as the project
// zonkyio/embedded-postgres-binaries publishes it.
type build struct {
	major    int
	version  string
	platform string
	sha256   string // of the jar
}

// builds are all that may be downloaded. To add one, fetch its jar with Maven and run sha256sum on it.
var builds = []build{
	{14, "14.18.0", "linux-amd64", "d08a4c4703faf3f78ed74af72f1794d32ad3798f7dedf46abd383f809a99262b"},
	{14, "14.18.0", "linux-amd64-alpine", "c714033647d894b90f146aa24aad13d54a4851f76cdc3903e33807024614d449"},
	{14, "14.18.0", "darwin-amd64", "0e4764346ad227223e7ea0d679e508067e5809cf640a5146c1d3d701db90941c"},
	{15, "15.19.0", "linux-amd64", "95f0b66fe72d4ca66c815773c44cb1196ea38552463e89a35f18114b3ed1565f"},
	{15, "15.19.0", "linux-amd64-alpine", "a04a72fb429fed3624507f54244a69f43be491c67f744e58c1a3696a67262aab"},
	{15, "15.19.0", "linux-arm64v8", "95baf4bd4af31b91b3050118df59388ed0064756b556b850669e0300aa7b9911"},
	{15, "15.19.0", "darwin-amd64", "11d0a55e26f4c74c6ea6c72c5e4e6ac959b29a06cc6da5e5ac8162f9fd9f8055"},
	{15, "15.19.0", "darwin-arm64v8", "9bfc44d3f50298bb14fa125da4b67a36f382f8134ab2fc95349b72bcd5ec4e87"},
	{16, "16.15.0", "linux-amd64", "653abc065c682b85d3da50168fb95dc524bd85426cdec9ce3695a550ef431df2"},
	{16, "16.15.0", "linux-amd64-alpine", "6bcfdb579fae7fb11e6ea2dba2cc8086c14cc58506db49ad36ce4d70de250dd6"},
	{16, "16.15.0", "linux-arm64v8", "f846a9989d686b7977d6eca9bc9d8b2b69e3f70c7eb60e032197d9c574a6136c"},
	{16, "16.15.0", "linux-arm64v8-alpine", "1842bbbb3232a9f14fe86609d902f76a9b763b11f9bd1c46c1c33b6a2c874409"},
	{16, "16.15.0", "darwin-amd64", "1229188b99515d2160d5cb6222bc96d9c5f3a248268df3bc2dfe0047e6c233d8"},
	{16, "16.15.0", "darwin-arm64v8", "65b953905f0a4d46030767a6b44a52360170d69a7985f1b02aa435f2f6256a83"},
	{17, "17.11.0", "linux-amd64", "0dd7b72b6f335b8ecfb355fa24c5781e8a93edd09880bb77eb52ebbf29b3e96d"},
	{17, "17.11.0", "linux-amd64-alpine", "ace9a6f95b1c98ce84c9841267cd04ebee5d7de5dc7b8fea148ead44f145afbd"},
	{17, "17.11.0", "linux-arm64v8", "8b042e0ea418b1927d95399207950da0734d27fe01e29503ade3bdc464ad4c2b"},
	{17, "17.11.0", "darwin-amd64", "d464ff178e9860ba204662ac23fa547504b7fd392392ff2fb92e3fd73b5bdb64"},
	{17, "17.11.0", "darwin-arm64v8", "a1c2786acb0c398f9b2d76806fc52f5dc8b222cbc8e9383a9b9702084daaf3a5"},
	{18, "18.4.0", "linux-amd64", "401d4e69baba9072d3772607710df0d47b39a7632c6b01b2a5f5d85a9514e212"},
	{18, "18.4.0", "linux-amd64-alpine", "fe42b1e2a60eb4c50f6859bf17e933fd87f6ad701a1e72ac54070a67acc58e14"},
	{18, "18.4.0", "linux-arm64v8", "a9ec284923b9a7d2db41509bfb88c3d0eeb9f4aa5e2b29ea0aac5e8dbaf4c335"},
	{18, "18.4.0", "darwin-amd64", "68381ed1488edd337345c6c4bc6ae0c823832a4dd7af8b04656ee5c218c291b5"},
	{18, "18.4.0", "darwin-arm64v8", "ab698c4486a795d2aa8a158b3a41e1201a77e7ff72a6255094cd5900080853c2"},
}

func findBuild(major int, platform string) (build, error) {
	for _, b := range builds {
		if b.major == major && b.platform == platform {
			return b, nil
		}
	}
	return build{}, fmt.Errorf("this needs PostgreSQL %d, which is not on this machine, and no download of it for %s can be verified: "+
		"install it from your system's packages, or give --dsn", major, platform)
}

// platform names this machine as the builds do.
func platform() string {
	name := runtime.GOOS + "-" + runtime.GOARCH
	if runtime.GOARCH == "arm64" {
		name += "v8"
	}
	if _, err := os.Stat("/etc/alpine-release"); err == nil {
		name += "-alpine"
	}
	return name
}

// path is the jar's place in a Maven repository.
func (b build) path() string {
	artifact := "embedded-postgres-binaries-" + b.platform
	return fmt.Sprintf("/io/zonky/test/postgres/%[1]s/%[2]s/%[1]s-%[2]s.jar", artifact, b.version)
}
