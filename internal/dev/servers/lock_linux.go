package servers

import (
	"context"
	"crypto/sha256"
	"encoding/xml"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"
)

// LockableBucket makes a bucket with Object Lock and no default retention, and returns the address of a vault in it.
func (s *Server) LockableBucket(ctx context.Context, name, prefix string) (string, error) {
	_, err := s.client().CreateBucket(ctx, &s3.CreateBucketInput{Bucket: &name, ObjectLockEnabledForBucket: aws.Bool(true)})
	return "s3://" + name + "/" + prefix + "?endpoint=" + s.endpoint, err
}

// Confined returns Env with credentials of MinIO's that may do only what a policy allows.
func (s *Server) Confined(ctx context.Context, policy string) ([]string, error) {
	form := url.Values{"Action": {"AssumeRole"}, "Version": {"2011-06-15"}, "Policy": {policy}}.Encode()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, s.endpoint+"/", strings.NewReader(form))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	root := aws.Credentials{AccessKeyID: accessKey, SecretAccessKey: secretKey}
	if err := v4.NewSigner().SignHTTP(ctx, root, req, fmt.Sprintf("%x", sha256.Sum256([]byte(form))), "sts", s.region, time.Now()); err != nil {
		return nil, err
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	var reply struct {
		ID     string `xml:"AssumeRoleResult>Credentials>AccessKeyId"`
		Secret string `xml:"AssumeRoleResult>Credentials>SecretAccessKey"`
		Token  string `xml:"AssumeRoleResult>Credentials>SessionToken"`
	}
	if err != nil || xml.Unmarshal(body, &reply) != nil || reply.ID == "" {
		return nil, fmt.Errorf("MinIO gave no credentials: %s %s", resp.Status, body)
	}
	return slices.Concat(s.Env, []string{"AWS_ACCESS_KEY_ID=" + reply.ID, "AWS_SECRET_ACCESS_KEY=" + reply.Secret, "AWS_SESSION_TOKEN=" + reply.Token}), nil
}
