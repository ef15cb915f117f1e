package s3

import (
	"fmt"
	"net/url"

	"github.com/quire-backup/quire/internal/transfer/bucket"
)

// Config says where a vault is. Only Bucket is required.
type Config struct {
	Bucket, Prefix string
	// Endpoint is the address of a store other than AWS. If it is empty, AWS_ENDPOINT_URL
	// and the AWS profile are consulted.
	Endpoint string
	// Region is found out if it is empty.
	Region string

	// AccessKeyID and SecretAccessKey, if set, replace the usual AWS variables and profiles.
	AccessKeyID, SecretAccessKey string
	// InstanceRole allows asking the cloud's metadata service for credentials.
	InstanceRole bool

	// StorageClass, such as STANDARD_IA, is given to file contents and to nothing else.
	StorageClass string
	// CAFile names certificates in PEM form to trust beside the system's. The default is AWS_CA_BUNDLE.
	CAFile string

	// VirtualHost puts the bucket in Endpoint's host name and not in its path.
	VirtualHost bool
	// ListV1 lists with the older call, for stores that lack ListObjectsV2.
	ListV1 bool
}

// ParseURL reads s3://bucket/prefix with the options endpoint=URL, region=NAME,
// role=instance, addressing=virtual and list=v1.
func ParseURL(u *url.URL) (Config, error) {
	name, prefix, query, err := bucket.ParseURL(u, "s3", "endpoint", "region", "role", "addressing", "list")
	if err != nil {
		return Config{}, err
	}
	for key, only := range map[string]string{"role": "instance", "addressing": "virtual", "list": "v1"} {
		if query.Has(key) && query.Get(key) != only {
			return Config{}, fmt.Errorf("the option %s can only be %[1]s=%s", key, only)
		}
	}
	return Config{
		Bucket: name, Prefix: prefix, Endpoint: query.Get("endpoint"), Region: query.Get("region"),
		InstanceRole: query.Has("role"), VirtualHost: query.Has("addressing"), ListV1: query.Has("list"),
	}, nil
}
