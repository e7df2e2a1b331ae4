<?xml version="1.0" encoding="UTF-8"?>
<!-- The smallest device that sdc11073 takes: one channel with one number. -->
<m:GetMdibResponse xmlns:m="http://standards.ieee.org/downloads/11073/11073-10207-2017/message"
                   xmlns:p="http://standards.ieee.org/downloads/11073/11073-10207-2017/participant"
                   xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" SequenceId="urn:example:pump">
  <m:Mdib SequenceId="urn:example:pump">
    <p:MdDescription>
      <p:Mds Handle="pump">
        <p:Vmd Handle="motor">
          <p:Channel Handle="flow">
            <p:Metric xsi:type="p:NumericMetricDescriptor" Handle="rate" MetricCategory="Msrmt"
                      MetricAvailability="Intr" Resolution="1">
              <p:Unit Code="262688"/>
            </p:Metric>
          </p:Channel>
        </p:Vmd>
      </p:Mds>
    </p:MdDescription>
  </m:Mdib>
</m:GetMdibResponse>
