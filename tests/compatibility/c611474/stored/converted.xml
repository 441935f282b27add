<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="town" name="town" timeUnits="day" substanceUnits="item" extentUnits="item">
    <annotation><model xmlns="urn:epiloop:sbml">{"about": "Recovery gives lasting immunity", "source": "Kermack and McKendrick, A contribution to the mathematical theory of epidemics (1927)", "start": "2025-09-01", "signed": false, "infected": ["I"], "counts": {"cases": "0.5 * infection"}, "ranges": {"beta": {"range": [0.0, 20.0]}, "gamma": {"range": [0.0, 20.0]}, "restriction": {"range": [0.0, 1.0]}}, "contact": "contact", "size": "N", "format": 1}</model></annotation>
    <listOfFunctionDefinitions>
      <functionDefinition id="contact">
        <math xmlns="http://www.w3.org/1998/Math/MathML"><lambda><bvar><ci>people</ci></bvar><bvar><ci>size</ci></bvar><bvar><ci>cut</ci></bvar><apply><times/><apply><minus/><cn>1</cn><ci>cut</ci></apply><piecewise><piece><apply><divide/><ci>people</ci><ci>size</ci></apply><apply><neq/><ci>size</ci><cn>0</cn></apply></piece><otherwise><cn>0</cn></otherwise></piecewise></apply></lambda></math>
      </functionDefinition>
    </listOfFunctionDefinitions>
    <listOfUnitDefinitions>
      <unitDefinition id="day">
        <listOfUnits>
          <unit kind="second" exponent="1" scale="0" multiplier="86400"/>
        </listOfUnits>
      </unitDefinition>
    </listOfUnitDefinitions>
    <listOfCompartments>
      <compartment id="everyone" size="1" spatialDimensions="0" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="S" compartment="everyone" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="I" compartment="everyone" initialAmount="200.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="R" compartment="everyone" initialAmount="0.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="beta" name="infections a day per infective" value="0.2" constant="true"/>
      <parameter id="N" constant="false"/>
      <parameter id="restriction" name="share of contacts that is cut" value="0.0" constant="true"/>
      <parameter id="gamma" name="rate of recovery: 1 / infectious days" value="0.1" constant="true"/>
      <parameter id="population" value="100000.0" constant="true"/>
    </listOfParameters>
    <listOfInitialAssignments>
      <initialAssignment symbol="S">
        <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><max/><apply><minus/><ci>population</ci><ci>I</ci></apply><cn>0</cn></apply></math>
      </initialAssignment>
    </listOfInitialAssignments>
    <listOfRules>
      <assignmentRule variable="N">
        <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><plus/><ci>S</ci><ci>I</ci><ci>R</ci></apply></math>
      </assignmentRule>
    </listOfRules>
    <listOfReactions>
      <reaction id="infection" reversible="false">
        <listOfReactants>
          <speciesReference species="S" stoichiometry="1.0" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="I" stoichiometry="1.0" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><apply><times/><ci>beta</ci><apply><ci>contact</ci><ci>I</ci><ci>N</ci><ci>restriction</ci></apply></apply><ci>S</ci></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="recovery" reversible="false">
        <listOfReactants>
          <speciesReference species="I" stoichiometry="1.0" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="R" stoichiometry="1.0" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>gamma</ci><ci>I</ci></apply></math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
