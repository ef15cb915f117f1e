package servers

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"
)

const bucket = "quire-test"

// Garage accepts keys of this shape only.
var accessKey, secretKey = "GK" + strings.Repeat("0a", 12), strings.Repeat("5e", 32)

func (s *Server) client() *s3.Client {
	return s3.New(s3.Options{
		BaseEndpoint: &s.endpoint, UsePathStyle: true, Region: s.region, Retryer: aws.NopRetryer{}, HTTPClient: &http.Client{Timeout: time.Minute},
		Credentials: credentials.NewStaticCredentialsProvider(accessKey, secretKey, ""), RequestChecksumCalculation: aws.RequestChecksumCalculationWhenRequired,
	})
}

// serveS3 makes the bucket unless it is there, and waits until it takes an object.
// A client is not told the region.
func (s *Server) serveS3(port int, region string) error {
	endpoint := fmt.Sprint("http://127.0.0.1:", port)
	s.endpoint, s.region = endpoint, region
	s.Address = func(name string) string { return "s3://" + bucket + "/" + name + "?endpoint=" + endpoint }
	s.Env = []string{"AWS_ACCESS_KEY_ID=" + accessKey, "AWS_SECRET_ACCESS_KEY=" + secretKey, "AWS_SESSION_TOKEN=", "AWS_PROFILE=",
		"AWS_REGION=", "AWS_DEFAULT_REGION=", "AWS_EC2_METADATA_DISABLED=true", "AWS_CONFIG_FILE=" + os.DevNull, "AWS_SHARED_CREDENTIALS_FILE=" + os.DevNull}
	client := s.client()
	return s.await(func() error {
		ctx := context.Background()
		_, _ = client.CreateBucket(ctx, &s3.CreateBucketInput{Bucket: aws.String(bucket)}) // The next call tells.
		_, err := client.PutObject(ctx, &s3.PutObjectInput{Bucket: aws.String(bucket), Key: aws.String("ready"), Body: strings.NewReader(strings.Repeat("x", 4096))})
		return err
	})
}

// MinIO starts MinIO, with its data below dir.
func MinIO(dir string) (*Server, error) {
	return launch(dir, func(s *Server) error {
		const region = "attic"
		ports, err := freePorts(1)
		if err == nil {
			env := []string{"MINIO_ROOT_USER=" + accessKey, "MINIO_ROOT_PASSWORD=" + secretKey, "MINIO_UPDATE=off", "MINIO_BROWSER=off", "MINIO_SITE_REGION=" + region}
			err = s.run(ports[0], env, "minio", "server", s.path("data"), "--address", fmt.Sprint("127.0.0.1:", ports[0]))
		}
		if err != nil {
			return err
		}
		return s.serveS3(ports[0], region)
	})
}

// SeaweedFS starts SeaweedFS, with its data below dir.
func SeaweedFS(dir string) (*Server, error) {
	return launch(dir, func(s *Server) error {
		ports, err := freePorts(8)
		if err == nil {
			err = s.write("s3.json", `{"identities": [{"name": "quire", "actions": ["Admin", "Read", "Write", "List"],
				"credentials": [{"accessKey": %q, "secretKey": %q}]}]}`, accessKey, secretKey)
		}
		if err != nil {
			return err
		}
		args := []string{"server", "-dir=" + s.dir, "-ip=127.0.0.1", "-s3", "-s3.port.iceberg=0", "-s3.config=s3.json", "-master.telemetry=false",
			"-master.volumeSizeLimitMB=256", "-volume.max=32", "-volume.minFreeSpace=0", "-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"}
		for i, part := range []string{"s3", "master", "volume", "filer"} {
			args = append(args, fmt.Sprintf("-%s.port=%d", part, ports[2*i]), fmt.Sprintf("-%s.port.grpc=%d", part, ports[2*i+1]))
		}
		if err := s.run(ports[0], nil, "weed", args...); err != nil {
			return err
		}
		return s.serveS3(ports[0], "us-east-1")
	})
}

// Garage starts Garage, with its data below dir.
func Garage(dir string) (*Server, error) {
	return launch(dir, func(s *Server) error {
		ports, err := freePorts(2)
		if err == nil {
			err = s.write("garage.toml", `metadata_dir = %q
data_dir = %q
replication_factor = 1
rpc_bind_addr = "127.0.0.1:%d"
rpc_public_addr = "127.0.0.1:%[3]d"
rpc_secret = %q
[s3_api]
s3_region = "garage"
api_bind_addr = "127.0.0.1:%d"
`, s.path("meta"), s.path("data"), ports[1], secretKey, ports[0])
		}
		if err == nil {
			err = s.run(ports[0], []string{"RUST_LOG=warn"}, "garage", "-c", "garage.toml", "server")
		}
		if err != nil {
			return err
		}
		garage := func(line string) (out string, err error) {
			err = s.await(func() error {
				out, err = s.tool("garage", strings.Fields("-c garage.toml "+line)...)
				return err
			})
			return out, err
		}
		id, err := garage("node id -q")
		node, _, _ := strings.Cut(id, "@")
		for _, line := range []string{"layout assign -z home -c 10G " + node, "layout apply --version 1", "bucket create " + bucket,
			"key import --yes " + accessKey + " " + secretKey, "bucket allow --read --write --owner " + bucket + " --key " + accessKey} {
			if err == nil {
				_, err = garage(line)
			}
		}
		if err != nil {
			return err
		}
		return s.serveS3(ports[0], "garage")
	})
}
